# @package _global_
defaults:
  - override /data: exp1d
  - override /kernel: exponential
  - override /trainer: lightning
