# @package _global_
# No augmentation, also for a model that brings its own.
augment: {}
