# Leakage to the second excited state, simulated. Readouts labelled 2 are used, not dropped.
# For a laboratory's file:  --data qtml.ExperimentalDataModule --data.path FILE --data.mapping.leakage keep
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.QutritModel # Its defaults are the start, far from the truth.
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    device:
      class_path: qtml.QutritModel
      init_args: {omega_r: 1.395, gamma_d: 1.176, eta: 0.1469, leakage: 0.04, seepage: 0.2, leaked_signal: -1.8}
    shots: 100000
trainer:
  default_root_dir: runs/qutrit
