# A network for a laboratory's shots:  lightning fit --config configs/finetune.yaml --data.path FILE
# A qubit is fitted to the file and simulated; the network is trained on that, and then fine-tuned on the file.
model:
  class_path: qtml.PINN
  init_args:
    positivity_weight: 0.0
    preparation_weight: 1.7
    prediction: likelihood
    prediction_weight: 0.3
    initialization: backaction
    optimizer: soap
    learning_rate: 0.0005 # Of the fine-tuning.
    schedule: one_cycle
pretrain:
  shots: 500000
  max_epochs: 4
data:
  class_path: qtml.ExperimentalDataModule
  init_args:
    batch_size: 512
trainer:
  max_epochs: 6
  default_root_dir: runs/finetune
