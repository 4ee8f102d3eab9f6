# Writes below the run's lightning/ folder. The run's decoder is chosen by model.keep_best all the same.
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: val_loss
  mode: min
  save_top_k: 1
  save_last: false
