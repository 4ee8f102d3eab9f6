# Weights & Biases, as well as the run folder. Without a login or a network it logs offline.
name: wandb
project: null  # null: WANDB_PROJECT, or saad-dl
entity: null  # a user or team; null: your default one
group: null  # null: <data>-<split>, or evaluations; for a search's trials, the search
run_name: null  # null: the folder's name
tags: []  # added to those for the model, data and split, and to simulated, shares_trials and uses_test_labels
mode: null  # online, offline or disabled; null: as WANDB_MODE, `wandb offline` or `wandb disabled` say, in that order
predictions: false  # also log the table with one row per test window, up to W&B's limit of 200,000 rows
artifacts: false  # also upload decoders/, run.json, config.yaml and folds.csv; offline, from the folder's present path only
timeout_s: 60  # the longest wait for the server, at the start and at the end; raise it for large artifacts
