name: null
labels: given
pool_subjects: false
window_s: 1
train_overlap: 0.5
test_overlap: 0
seed: 0
seeds: 1
output_dir: csp_net
overwrite: false
dry_run: false
report: false
checkpoint_every_s: 10
data:
  name: simulated
  _target_: saad_dl.data.simulator.simulate
  layout: kul
  n_subjects: 1
  subjects: null
  n_trials: 4
  trial_s: 14
  sfreq: 128
  montage: biosemi16
  attention: 1.0
  tracking: 1.0
  gaze: 0.3
  fingerprint: 0.3
  seed: 0
split:
  name: leave_trial_out
  _target_: saad_dl.splits.leave_trial_out
  n_folds: null
  seed: 0
  val_fraction: 0.15
  validation: tail
  gap_s: 0
  fit_per: null
channels:
  set: all
  names: null
preprocess:
  reference: average
  sfreq: 64
  band_hz:
  - 0.5
  - null
  filter: butterworth
  order: 4
  remove_band_hz: null
  keep_band_hz: null
  artifacts: []
  artifact_options: null
  artifacts_fit: subject
  scale: subject
  causal: false
trainer:
  accelerator: auto
  devices: 1
  max_epochs: 2
  accumulate_grad_batches: null
  barebones: null
  benchmark: null
  callbacks: null
  check_val_every_n_epoch: null
  default_root_dir: null
  detect_anomaly: null
  deterministic: null
  enable_autolog_hparams: null
  enable_checkpointing: null
  enable_model_summary: null
  enable_progress_bar: null
  fast_dev_run: null
  gradient_clip_algorithm: null
  gradient_clip_val: null
  inference_mode: null
  limit_predict_batches: null
  limit_test_batches: null
  limit_train_batches: null
  limit_val_batches: null
  log_every_n_steps: null
  logger: null
  max_steps: null
  max_time: null
  min_epochs: null
  min_steps: null
  model_registry: null
  num_nodes: null
  num_sanity_val_steps: null
  overfit_batches: null
  plugins: null
  precision: null
  profiler: null
  reload_dataloaders_every_n_epochs: null
  strategy: null
  sync_batchnorm: null
  use_distributed_sampler: null
  val_check_interval: null
model:
  name: csp_net
  _target_: saad_dl.models.CSPNet
  mode: learned
  bands_hz:
  - - 8
    - 13
  - - 13
    - 30
  n_filters: null
  shrinkage: 0.01
  momentum: 0.02
  lr: 0.001
  band_lr: 0.003
  batch_size: 64
  patience: 5
logger:
  name: csv
spread:
  name: here
