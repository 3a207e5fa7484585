# @package _global_
# A free mixture, which collapses to one mode in the paper's appendix C.
defaults:
  - override /data: three_gaussians
  - override /kernel: gaussian
  - override /trainer: lightning

kernel:
  components: 3
