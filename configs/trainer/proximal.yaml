defaults:
  - override /loss@_global_.loss: nll

_target_: torchhawkes.trainers.Proximal
max_iterations: 10000
tolerance: 1.0e-10
progress: true
