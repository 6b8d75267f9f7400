# Guarded GraphSAINT on a generated graph of arxiv's size, on every GPU of this machine.
# To try it without one: --trainer.accelerator=cpu --trainer.devices=2
format: 1
runs: 1
model:
  backbone: GraphSAINT
  defense: GNNGuard
  hidden_channels: 128
  sampler:
    init_args: {roots: 10000, steps: 10, coverage: 20}
data:
  class_path: Synthetic
  init_args: {nodes: 170000, edges: 1200000, features: 128, classes: 40, dense: true}
trainer:
  accelerator: gpu
  devices: -1
  precision: bf16-mixed
  min_epochs: 10
  max_epochs: 50
