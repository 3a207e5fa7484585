# A response that is a free function of the lag and of the distance, in km.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: etas_spatial
  - override /kernel@_global_.kernel: rkhs
  - override /trainer@_global_.trainer: rkhs

space:
  _target_: torchhawkes.models.space.RKHS
  x: longitude
  y: latitude
  geographic: true
  region: null
  reach: null
  points: 10
  separable: false
