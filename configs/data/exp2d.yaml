# Exp2D of Cartea, Cohen and Labyad (2021).
defaults: [file, _self_]

simulate:
  end: 100000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 2
    kernel: {_target_: torchhawkes.kernels.Exponential, decay: [[1.0, 1.5], [2.0, 1.3]]}
    baseline: [1.5, 1.0]
    adjacency: [[0.2, 0.6], [0.7, 0.1]]
