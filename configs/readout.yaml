# Readout traces of prepared g, e and perhaps f:  lightning fit --config configs/readout.yaml --data.path FILE
# It reports T1, the error of preparation, and the assignment error beside a boxcar's and a matched filter's.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args:
        omega_r: 0.0
        gamma_up: 0.01
        gamma_down: 0.1
        preparation_error: 0.01
        fixed: [omega_r]
        free: [relaxation, preparation_error]
    objective: record
    extend: true # Adds the ring-up of the signal.
data:
  class_path: qtml.ExperimentalDataModule
  init_args:
    detector:
      delay: 0.0 # A signal that comes late is fitted as an onset.
trainer:
  default_root_dir: runs/readout
