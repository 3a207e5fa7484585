defaults:
  - override /kernel@_global_.kernel: histogram

_target_: torchhawkes.trainers.WienerHopf
