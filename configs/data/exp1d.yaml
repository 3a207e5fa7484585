# Exp1D of Cartea, Cohen and Labyad (2021).
defaults: [file, _self_]

simulate:
  end: 10000000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 1
    kernel: {_target_: torchhawkes.kernels.Exponential, decay: 1.0}
    baseline: 1.5
    adjacency: 0.2
