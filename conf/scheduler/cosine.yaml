_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: null  # null: the whole training
eta_min: 0
interval: epoch  # or step
