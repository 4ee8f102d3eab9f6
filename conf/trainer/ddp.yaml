# Each fit on several GPUs of one node.
defaults:
  - auto
  - _self_
accelerator: gpu
strategy: ddp
devices: 2
