defaults:
  - _self_
  - data: simulated
  - data@test_data: null  # test_data=dtu trains on `data` and tests on this
  - split: leave_trial_out
  - channels: all
  - preprocess: broadband  # each model brings its own
  - trainer: auto
  - model: ssf_cnn
  - optimizer: null  # null: the model's own
  - scheduler: null
  - augment: null  # one or a list, as for callbacks
  - callbacks: null
  - logger: csv
  - spread: here
  - sweep: null
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: null  # the model's name in tables; null: that of its config
labels: given  # or side, outermost, domain: classes from the talkers' azimuths
pool_subjects: false  # one model for all subjects; each model sets its own default; always so for unseen subjects
window_s: 1  # seconds, rounded to whole samples; a number or a list
train_overlap: 0.5  # share of a training window that the next one repeats
test_overlap: 0  # some papers overlap test windows too
seed: 0  # the first
seeds: 1  # how many
compile: false  # train the network under torch.compile; on a CPU that needs a C++ compiler
# Of its decoders, a fit takes the nearest window length, the same seed if there is one, and the first fold.
init_from: null  # a run whose weights start this one; refused if it trained on this run's test data.
init_per_fold: false  # true: it is enough that one of its folds did not, and each fit starts from such a one

output_dir: null  # null: outputs/<model>-<data>-<split>-<hash of settings and data>
overwrite: false  # replace a run in output_dir, whatever its settings
dry_run: false  # show the data and folds, and train nothing
report: true  # write report.html and figures/
save_decoders: true  # false keeps predictions only
checkpoint_every_s: 10  # a fit saves after an epoch unless it did so less than this long ago

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
