# Gauss1D of Cartea, Cohen and Labyad (2021).
defaults: [file, _self_]

simulate:
  end: 1000000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 1
    kernel: {_target_: torchhawkes.kernels.Gaussian, mean: 3.0, std: 0.5}
    baseline: 1.5
    adjacency: 0.5
