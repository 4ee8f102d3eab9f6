_target_: torch.optim.lr_scheduler.MultiStepLR
milestones: null  # null: after half and after three quarters of the training
gamma: 0.1
interval: epoch
