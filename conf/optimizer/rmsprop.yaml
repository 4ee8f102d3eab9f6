_target_: torch.optim.RMSprop
lr: 1.0e-3
weight_decay: 0
alpha: 0.99
momentum: 0
