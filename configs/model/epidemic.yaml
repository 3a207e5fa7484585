# R(t) from counts of cases. It needs kernel.mean and kernel.std, or kernel.probabilities.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: counts
  - override /kernel@_global_.kernel: serial_interval
  - override /baseline@_global_.baseline: zero
  - override /adjacency@_global_.adjacency: weekly
  - override /counting@_global_.counting: negative_binomial
