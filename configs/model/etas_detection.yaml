# Temporal ETAS for a catalogue that misses small events just after large ones.
defaults:
  - etas
  - _self_

detection:
  _target_: torchhawkes.models.marks.Detection
  large: null  # the magnitude from which events hide others. Null is 0.5 above the least
  duration: null
  slope: null
  width: null
