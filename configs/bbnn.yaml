# Our best recipe for the black-box network, tuned on the paper's device, simulated.
model:
  class_path: qtml.BBNN
  init_args:
    initialization: backaction
    optimizer: soap
    learning_rate: 0.006
    schedule: one_cycle
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000 # Two thirds are for training.
trainer:
  max_epochs: 4
  default_root_dir: runs/bbnn
