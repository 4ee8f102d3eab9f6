# 0.5-32 Hz at 64 Hz, for networks that read envelopes; these pass through the same filter.
defaults: [broadband, _self_]
sfreq: 64
band_hz: [0.5, null]
