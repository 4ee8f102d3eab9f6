# A constant rate, also for a model that brings a schedule.
_target_: torch.optim.lr_scheduler.ConstantLR
factor: 1.0
