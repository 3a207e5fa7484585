defaults:
  - override /loss@_global_.loss: nll

_target_: torchhawkes.trainers.Newton
max_iterations: 2000
tolerance: 1.0e-11
progress: true
