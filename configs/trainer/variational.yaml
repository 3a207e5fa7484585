defaults:
  - override /adjacency@_global_.adjacency: community

_target_: torchhawkes.trainers.Variational
max_iterations: 5000
tolerance: null
accelerate: true
starts: 3
seed: ${seed}
progress: true
