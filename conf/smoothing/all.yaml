# The hidden Markov model and the three causal smoothers that Heintz et al. compare it with.
smoothers: [forward, forward_backward, viterbi, gain_chain, scaled_gain, state_space]
emissions: auto # or fisher_z, calibrated, probabilities; as for smoothing=hmm
# Each of p_switch, switch_every_s and accuracy_shift takes a list, and is then varied while the other two stay put.
p_switch: null # per window; null is 0.001 x window seconds.
switch_every_s: null # artificial switches at this interval; null keeps the recorded ones
accuracy_shift: 0 # adds this multiple of the attended talker's mean lead to its scores
gain_levels: 12 # gain_chain
gain_step: 0.25 # scaled_gain
state_memory: 0.95 # state_space
state_variance: 0.2 # state_space
