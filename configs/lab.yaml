# A driven qubit from a laboratory's raw records:  lightning fit --config configs/lab.yaml --data.path FILE
# The detector is calibrated in the same fit.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args:
        free: [spam] # No real preparation or readout is perfect.
    objective: joint
    extend: true # Adds what the data ask for, such as a ring-up, a detuning or a T1.
    # known: {t1: [20, 1], t1_rho: [30, 2]} # Measured elsewhere, in µs, with their errors.
data:
  class_path: qtml.ExperimentalDataModule
trainer:
  default_root_dir: runs/lab
