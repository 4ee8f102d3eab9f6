# Cai et al.'s alpha band, without their per-trial z-score.
defaults: [broadband, _self_]
reference: mastoids
sfreq: 70
band_hz: [8, 13]
