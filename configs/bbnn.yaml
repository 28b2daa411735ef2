# Our best recipe for the black-box network, which is also `qtml.BBNN.recommended()`. The shots set how long it trains.
# For your own shots, add:  --data qtml.ExperimentalDataModule --data.path FILE
model:
  class_path: qtml.BBNN
  init_args:
    cell: kraus
    optimizer: soap
    learning_rate: 0.03
    schedule: one_cycle
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000 # Two thirds are for training.
trainer:
  default_root_dir: runs/bbnn
