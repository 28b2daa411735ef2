# Our best recipe for the physics-inspired network, tuned on the paper's device, simulated.
model:
  class_path: qtml.PINN
  init_args:
    positivity_weight: 0.0
    preparation_weight: 1.7
    prediction: likelihood
    prediction_weight: 1.0
    cell: bilinear
    units: 7
    optimizer: soap
    learning_rate: 0.01
    schedule: one_cycle
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000 # Two thirds are for training.
trainer:
  max_epochs: 4
  default_root_dir: runs/pinn
