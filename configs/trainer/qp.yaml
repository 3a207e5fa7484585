defaults:
  - override /loss@_global_.loss: lse

_target_: torchhawkes.trainers.QP
progress: true
