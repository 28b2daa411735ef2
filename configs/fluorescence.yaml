# A driven qubit whose fluorescence is detected:  lightning fit --config configs/fluorescence.yaml --data.path FILE
# gamma is the rate at which it emits, and eta the share of that which the record accounts for.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.SumModel
      init_args:
        parameters:
          omega_r: {value: 5.0, scan: frequency}
          gamma: {value: 0.3, low: 0, scan: rate}
          eta: {value: 0.3, low: 0, high: 1, unit: ""}
        hamiltonian: omega_r/2 * X
        measured:
          - {operator: sqrt(gamma) * M, efficiency: eta}
        controls: [omega_r/2 * X]
        free: [spam]
    objective: joint
    extend: true
data:
  class_path: qtml.ExperimentalDataModule
trainer:
  default_root_dir: runs/fluorescence
