# The SDE learner on the paper's device, simulated. Nothing to download; the shots are cached for the next run.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args: {omega_r: 5.0, gamma_d: 0.3, eta: 0.5} # The start, far from the truth.
    objective: joint
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    device:
      class_path: qtml.RabiModel
      init_args: {omega_r: 1.395, gamma_d: 1.176, eta: 0.1469} # The truth, which the learner is not told.
    shots: 200000
trainer:
  default_root_dir: runs/sde
