# The paper's RNN + SDE: a device model fitted to a trained network's trajectories. Train paper/pinn.yaml first.
model:
  class_path: qtml.DistilledLearner
  init_args:
    teacher: runs/paper/pinn
    device_model:
      class_path: qtml.RabiModel
      init_args: {free: [operators]}
    scheme: milstein
    learning_rate: 0.001
    schedule: constant
data:
  class_path: qtml.SimulatedDataModule
  init_args:
    shots: 1750000
    batch_size: 1024
trainer:
  max_epochs: 2
  default_root_dir: runs/paper/rnn_sde
