# Jumps of an undriven system, from the records alone:  lightning fit --config configs/jumps.yaml --data.path FILE
# Such records fix only the product of eta and gamma_d, which is reported as measurement_rate.
# They may be voltages, photon counts or bits, of up to four levels: see docs/jumps.md.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.RabiModel
      init_args:
        omega_r: 0.0
        gamma_up: 0.1
        gamma_down: 0.1
        fixed: [omega_r]
        free: [relaxation]
    objective: record
    extend: true
data:
  class_path: qtml.ExperimentalDataModule
  init_args:
    detector:
      delay: 0.0 # With no drive, nothing in the record marks the time.
trainer:
  default_root_dir: runs/jumps
