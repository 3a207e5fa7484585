# @package _global_
# The paper's SbfGauss1D10R: ten fixed Gaussians, which cannot match the truth's three exactly.
defaults:
  - override /data: three_gaussians
  - override /kernel: gaussian
  - override /trainer: lightning

kernel:
  mean: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0]
  std: 0.5
  learn: false
