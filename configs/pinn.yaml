# Our best recipe for the physics-inspired network, tuned on the paper's device, simulated.
model:
  class_path: qtml.PINN
  init_args:
    positivity_weight: 0.0
    preparation_weight: 1.7
    prediction: likelihood
    prediction_weight: 0.3
    initialization: backaction
    optimizer: soap
    learning_rate: 0.006
    schedule: one_cycle
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000 # Two thirds are for training.
trainer:
  max_epochs: 6
  default_root_dir: runs/pinn
