# Vandecappelle et al.'s filter for the CNN: within 0.5 dB in the band, 20 dB down below it and 15 dB above.
# Its transitions are half as wide as the low edge, and it has no gain at 0 Hz.
defaults: [broadband, _self_]
filter: equiripple
