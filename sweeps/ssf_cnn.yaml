# wandb sweep --project saad-dl sweeps/ssf_cnn.yaml
# Add your data and split to the command, as in "- data=kul". See docs/sweeps.md.
name: ssf_cnn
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
  - sweep=ssf_cnn
  - sweep.step=validate
  - save_decoders=false
  - logger=wandb
  - ${args_no_hyphens}
parameters:
  model.lr: {distribution: log_uniform_values, min: 0.00003, max: 0.003}
  model.l2: {distribution: log_uniform_values, min: 0.0001, max: 0.1}
  model.conv_dropout: {distribution: uniform, min: 0.0, max: 0.4}
  model.dense_dropout: {distribution: uniform, min: 0.0, max: 0.6}
  model.n_filters: {values: [8, 16, 32]}
  model.n_hidden: {values: [64, 128, 512]}
