# The hidden Markov model of Heintz et al., beside the raw decisions.
smoothers: [forward, forward_backward, viterbi]
emissions: auto # or fisher_z, calibrated, probabilities; see docs/evaluation.md
# Each of the next three takes a list, and is then varied while the other two stay put.
p_switch: null # per window; null is 0.001 x window seconds
switch_every_s: null # artificial switches at this interval; null keeps the recorded ones
accuracy_shift: 0 # adds this multiple of the attended talker's mean lead to its scores
