# The beta band.
defaults: [broadband, _self_]
sfreq: 64
band_hz: [12, 30]
