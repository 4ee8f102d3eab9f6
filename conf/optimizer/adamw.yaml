# Further arguments are written +optimizer.eps=1e-7. An lr or weight_decay of null is the model's.
_target_: torch.optim.AdamW
lr: 1.0e-3
weight_decay: 0.01
betas: [0.9, 0.999]
