# Weights & Biases, as well as the run folder. Without a login or a network it logs offline.
name: wandb
project: null  # null: WANDB_PROJECT, or saad-dl
entity: null  # a user or team; null: your default one
group: null  # null: <data>-<split>; for a search's trials, the search
run_name: null  # null: the folder's name
tags: []  # added to those for the model, data and split
mode: null  # online, offline or disabled; null: as WANDB_MODE, `wandb offline` or `wandb disabled` say
predictions: false  # also log the table with one row per test window
artifacts: false  # also upload the fitted decoders
timeout_s: 60  # the longest wait for the server, at the start and at the end
