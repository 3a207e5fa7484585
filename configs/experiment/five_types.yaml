# @package _global_
# Compare with trainer=ogd or trainer=dmd, and kernel=exponential kernel.learn=false.
defaults:
  - override /data: five_types
  - override /kernel: rkhs
  - override /trainer: rkhs

l1_window: 3.0  # of the error, and of an RKHS kernel

trainer:
  step: 0.05
