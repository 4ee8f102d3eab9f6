# Up to the gamma band, as the networks of 2024 and later use.
defaults: [broadband, _self_]
band_hz: [1, 50]
