defaults:
  - override /kernel@_global_.kernel: rkhs

_target_: torchhawkes.trainers.RKHS
step: null
epochs: 1
positivity: project
learning_rate: 4.0
regularization: null
half_life: null
batch: null
schedule: null
midpoint: true
progress: true
