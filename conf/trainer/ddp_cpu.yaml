# Each fit on several CPU processes, to try DDP without GPUs.
defaults:
  - auto
  - _self_
accelerator: cpu
strategy: ddp
devices: 2
