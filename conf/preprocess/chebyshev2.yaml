# Rotaru et al.'s filter.
defaults: [broadband, _self_]
band_hz: [1, 40]
filter: chebyshev2
