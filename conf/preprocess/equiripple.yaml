# Vandecappelle et al.'s filter for the CNN.
defaults: [broadband, _self_]
filter: equiripple
