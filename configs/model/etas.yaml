# Temporal ETAS. The reference magnitude is the smallest in the data.
defaults:
  - hawkes
  - _self_
  - override /data@_global_.data: etas
  - override /kernel@_global_.kernel: omori

impact:
  _target_: torchhawkes.models.marks.Exponential
  name: mag
  reference: null
  slope: null
  learn: true
  # Gutenberg and Richter's law, from which simulations draw. Null leaves a value to the data.
  magnitudes: {b: null, maximum: null, completeness: null, step: null}
