# The paper's physics-inspired network, as the paper trains it.
model:
  class_path: qtml.PINN
  init_args:
    units: 16
    positivity_weight: 0.36
    preparation_weight: 1.7
    prediction_weight: 2.1
    learning_rate: 0.001
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000
    batch_size: 1024
trainer:
  max_epochs: 120
  default_root_dir: runs/paper/pinn
