# The paper's qubit with its readout cavity, simulated: chi/2π = -0.47 MHz and kappa/2π = 1.56 MHz.
# For a laboratory's file:  --data qtml.ExperimentalDataModule --data.path FILE
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.CavityModel
      init_args: # The fit finds chi, kappa and the number of Fock states from the records.
        {omega_r: 5.0, gamma_d: 0.8, eta: 0.3, chi: -3.8, kappa: 8.0, free: [spam]}
    extend: true
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    device:
      class_path: qtml.CavityModel
      init_args: {omega_r: 1.395, gamma_d: 1.176, eta: 0.1469, chi: -2.9531, kappa: 9.8018, fock_states: 4}
    protocol: {max_duration: 3.0}
    step: 0.002
    shots: 30000
trainer:
  default_root_dir: runs/cavity
