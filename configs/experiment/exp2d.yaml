# @package _global_
defaults:
  - override /data: exp2d
  - override /kernel: exponential

kernel:
  per_pair: true
