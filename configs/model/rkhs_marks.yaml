# A response that is a free function of the lag and of a mark.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: etas
  - override /kernel@_global_.kernel: rkhs
  - override /trainer@_global_.trainer: rkhs

impact:
  _target_: torchhawkes.models.marks.RKHS
  name: mag
  low: null
  high: null
  points: 9
  separable: false
