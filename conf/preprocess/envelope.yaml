# The band in which the EEG follows speech; envelopes pass through the same filter.
defaults: [broadband, _self_]
sfreq: 20
band_hz: [1, 9]
