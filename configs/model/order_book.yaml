# Order flow whose weights depend on the spread.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: lobster
  - override /adjacency@_global_.adjacency: spread
