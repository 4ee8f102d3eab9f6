# A search of any model, over the ranges on the command line. The other searches start from these values.
step: search  # search; validate: score one set of settings as a trial; test: train it and test on the held-out fold
n_trials: 30  # in all, over every worker and restart
metric: balanced_accuracy  # or accuracy, loss (cross-entropy)
sampler: tpe  # or random
seed: 0  # the sampler's
test_fold: 0  # the fold of `split` whose test data the search never sees
n_folds: 3  # the most folds in which the other data validate
workers: 1  # processes of this machine, or jobs of hydra/launcher
space: {}  # key: a list, choice(a, b), range(2, 9), interval(0, 0.5) or tag(log, interval(1e-4, 0.1))
