# Cascades that each grow from their first event. The fit goes on to their final sizes.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: cascades
  - override /kernel@_global_.kernel: power_law
  - override /baseline@_global_.baseline: zero

# A column of positive marks, such as followers, with a learned power as their effect.
mark: null
