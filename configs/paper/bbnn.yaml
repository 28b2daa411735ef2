# The paper's black-box network, as the paper trains it.
model:
  class_path: qtml.BBNN
  init_args:
    units: 16
    learning_rate: 0.001
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000
    batch_size: 1024
trainer:
  max_epochs: 120
  default_root_dir: runs/paper/bbnn
