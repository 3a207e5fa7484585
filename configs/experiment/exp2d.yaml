# @package _global_
defaults:
  - override /data: exp2d
  - override /kernel: exponential
  - override /trainer: lightning

kernel:
  per_pair: true
