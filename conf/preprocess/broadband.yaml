# 1-32 Hz at 128 Hz. The steps run in this order.
reference: average  # average, cz, mastoids (the average where there are none), per_ear or none
sfreq: 128
band_hz: [1, 32]  # either edge, or all of it, may be null
filter: butterworth  # butterworth, equiripple or chebyshev2
order: 4  # of a Butterworth filter
remove_band_hz: null  # a further band to stop
keep_band_hz: null  # a further band to pass
artifacts: []  # any of mwf, ica, eog_regression, cca
artifact_options: null  # per method, as in {mwf: {min_ratio: 2}}
artifacts_fit: subject  # subject: on training spans; trial: on each trial, which marks it
align: none  # euclidean or riemann: whiten each subject by that mean of their covariances
align_shrinkage: 0  # the share of the identity in that mean
scale: subject  # subject: one factor from training spans; trial: z-score each channel; none
causal: false  # past samples only, for streaming
