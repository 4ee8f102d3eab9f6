# The hidden Markov model of Heintz et al., beside the raw decisions.
smoothers: [forward, forward_backward, viterbi]  # see docs/evaluation.md
# fisher_z: Gaussians for the Fisher z of attended and ignored talkers, fitted on the other subjects; with one subject,
# on the fold's validation windows, then on the other trials. calibrated: temperature scaling, times (1 - r) / (1 + r)
# for the lag-1 autocorrelation r, fitted on the subject's validation windows, then on all of the fold's, then (not
# under auto) on the other subjects' test windows. The first source with eight windows is taken. Without one, and with
# probabilities, the decoder's own are used, floored at 1e-12.
emissions: auto # fisher_z for correlations, and calibrated otherwise.
# Each of p_switch, switch_every_s and accuracy_shift takes a list, and is then varied while the other two stay put.
p_switch: null # per window; null is 0.001 x window seconds.
switch_every_s: null # artificial switches at this interval; null keeps the recorded ones
accuracy_shift: 0 # adds this multiple of the attended talker's mean lead to its scores, by the test labels
