# wandb sweep --project saad-dl sweeps/cnn.yaml
# Add your data and split to the command, as in "- data=kul". See docs/sweeps.md.
name: cnn
program: train.py
method: bayes
run_cap: 30
metric:
  name: validation/balanced_accuracy
  goal: maximize
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - sweep=cnn
  - sweep.step=validate
  - save_decoders=false
  - logger=wandb
  - ${args_no_hyphens}
parameters:
  model.lr: {distribution: log_uniform_values, min: 0.003, max: 0.3}
  model.weight_decay: {distribution: log_uniform_values, min: 0.00001, max: 0.1}
  model.n_filters: {values: [3, 5, 8, 12]}
  model.kernel_s: {values: [0.06, 0.13, 0.25]}
  model.batch_size: {values: [20, 64]}
