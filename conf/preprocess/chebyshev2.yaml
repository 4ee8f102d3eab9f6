# Rotaru et al.'s filter: 80 dB down at 10% outside the band, forwards and backwards.
defaults: [broadband, _self_]
band_hz: [1, 40]
filter: chebyshev2
