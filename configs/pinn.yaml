# Our best recipe for the physics-inspired network, which is also `qtml.PINN.recommended()`. The shots set how long it
# trains. For your own shots, add:  --data qtml.ExperimentalDataModule --data.path FILE
model:
  class_path: qtml.PINN
  init_args:
    positivity_weight: 0.0 # The cell's states are physical,
    preparation_weight: 0.0 # and it starts from the prepared ones.
    prediction: likelihood
    prediction_weight: 1.0
    cell: kraus
    optimizer: soap
    learning_rate: 0.03
    schedule: one_cycle
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000 # Two thirds are for training.
trainer:
  default_root_dir: runs/pinn
