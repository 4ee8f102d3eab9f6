# wandb sweep --project saad-dl sweeps/csp_net.yaml
# Add your data and split to the command, as in "- data=kul". See docs/sweeps.md.
name: csp_net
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
  - sweep=csp_net
  - sweep.step=validate
  - save_decoders=false
  - logger=wandb
  - ${args_no_hyphens}
parameters:
  model.lr: {distribution: log_uniform_values, min: 0.0001, max: 0.01}
  model.band_lr: {distribution: log_uniform_values, min: 0.0001, max: 0.03}
  model.n_filters: {values: [2, 4, 6]}
  model.batch_size: {values: [32, 64, 128]}
