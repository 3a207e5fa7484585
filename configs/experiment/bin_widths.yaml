# @package _global_
# Each imputation's error against the width of the bins, with the decay known.
defaults:
  - override /data: random_network
  - override /trainer: mcem

kernel: {decay: 1.0, learn: false}

study:
  widths: [1, 2, 5, 10, 20]
  shares: [1.0]
  methods: [gibbs, intsim, rand, equal, mid]
  paths: 3
