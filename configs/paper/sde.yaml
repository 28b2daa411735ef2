# The paper's SDE learning: 100 randomly started {H, L, eta} models, Milstein's scheme, the outcome loss and Adam.
# Its bias in gamma_d and eta is reproduced too, and the checks will say so. For your own data, use lab.yaml.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args: {omega_r: 1.0, gamma_d: 1.0, eta: 0.3, free: [operators]} # Members start within a factor of 5.
    objective: outcome
    scheme: milstein
    optimizer: adam
    learning_rate: 0.001
    ensemble: 100
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000
    batch_size: 1024
early_stopping:
  patience: 3
trainer:
  max_epochs: 20
  default_root_dir: runs/paper/sde
