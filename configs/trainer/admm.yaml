# torchrun --standalone --nproc-per-node 4 -m torchhawkes fit trainer=admm data.path=store out=run
defaults:
  - override /loss@_global_.loss: nll

_target_: torchhawkes.trainers.ADMM
topology: complete  # or star, biregular, ring, chord, tree, chain
workers: null  # without torchrun, this many share the one process
beta: null
adapt: thesis
proximal: 0.0
tolerance: 1.0e-6
max_iterations: 2000
timeout: 300
progress: true
