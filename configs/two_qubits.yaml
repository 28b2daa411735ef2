# Two driven, monitored qubits with a ZZ coupling and measurement crosstalk, simulated. Each has one homodyne channel.
# Preparations are labelled like +z-x and readouts like zx; the outcomes 1, 2, 3, 4 stand for ++, +-, -+, --.
model:
  class_path: qtml.SDELearner
  init_args:
    device_model:
      class_path: qtml.SumModel
      init_args:
        qubits: 2
        parameters: # The start, far from the truth.
          omega_1: {value: 5.0, scan: frequency}
          omega_2: {value: 5.0, scan: frequency}
          zz: {value: 0.0, scan: frequency}
          gamma_1: {value: 0.3, low: 0}
          gamma_2: {value: 0.3, low: 0}
          eta_1: {value: 0.5, low: 0, high: 1, unit: ""}
          eta_2: {value: 0.5, low: 0, high: 1, unit: ""}
          crosstalk_12: {value: 0.0, unit: ""} # Qubit 2's share of channel 1.
          crosstalk_21: {value: 0.0, unit: ""}
        hamiltonian: &hamiltonian omega_1/2 * XI + omega_2/2 * IX + zz/4 * ZZ
        measured: &measured
          - {operator: sqrt(gamma_1/2) * ZI + sqrt(gamma_1/2) * crosstalk_12 * IZ, efficiency: eta_1}
          - {operator: sqrt(gamma_2/2) * IZ + sqrt(gamma_2/2) * crosstalk_21 * ZI, efficiency: eta_2}
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    device:
      class_path: qtml.SumModel
      init_args:
        qubits: 2
        parameters:
          {omega_1: 1.395, omega_2: 2.1, zz: 0.9, gamma_1: 1.176, gamma_2: 0.8, eta_1: 0.15, eta_2: 0.25,
           crosstalk_12: 0.1, crosstalk_21: -0.15}
        hamiltonian: *hamiltonian
        measured: *measured
    protocol: {max_duration: 4.0, channels: 2}
    shots: 100000
trainer:
  default_root_dir: runs/two_qubits
