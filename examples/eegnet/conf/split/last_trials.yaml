_target_: my_lab.last_trials
n_tested: 2
