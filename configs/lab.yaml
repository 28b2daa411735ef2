# A driven qubit from a laboratory's raw records:  lightning fit --config configs/lab.yaml --data.path FILE
# The detector is calibrated in the same fit.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args:
        free: [spam] # No real preparation or readout is perfect. The checks say if `operators` or `relaxation` is needed.
    objective: joint
data:
  class_path: qtml.ExperimentalDataModule
trainer:
  default_root_dir: runs/lab
