# @package _global_
defaults:
  - override /data: gauss1d
  - override /kernel: gaussian
  - override /trainer: lightning
