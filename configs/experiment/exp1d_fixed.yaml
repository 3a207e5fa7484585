# @package _global_
# The paper's SbfExp1D: the decay is known.
defaults:
  - override /data: exp1d
  - override /kernel: exponential
  - override /trainer: lightning

kernel:
  decay: 1.0
  learn: false
