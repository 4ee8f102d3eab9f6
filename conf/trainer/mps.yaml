# Apple's GPU.
defaults:
  - auto
  - _self_
accelerator: mps
