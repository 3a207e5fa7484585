# Space-time ETAS, with distances in km. The region is the events' bounding box.
defaults:
  - etas
  - _self_
  - override /data@_global_.data: etas_spatial

space:
  _target_: torchhawkes.models.space.PowerLaw
  x: longitude
  y: latitude
  geographic: true
  region: null
  scale: null
  exponent: null
  growth: null
  learn: true
  resolution: null
