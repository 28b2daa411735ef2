# Layers over any other config:  lightning fit --config configs/sde.yaml --config configs/multi_gpu.yaml
# data.batch_size counts the shots of all ranks together, so the result does not depend on their number.
trainer:
  accelerator: auto
  strategy: ddp
  devices: auto # All the GPUs of a node. To try it without one: --trainer.accelerator cpu --trainer.devices 2
  num_nodes: 1
