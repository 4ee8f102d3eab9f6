# For decoders that bring their own bands.
defaults: [broadband, _self_]
sfreq: 64
band_hz: [0.5, null]
