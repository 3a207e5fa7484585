# The multimodal truth of Cartea, Cohen and Labyad (2021).
defaults: [file, _self_]

simulate:
  end: 10000000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 1
    kernel: {_target_: torchhawkes.kernels.Gaussian, mean: [1.0, 3.0, 8.0], std: [0.4, 0.6, 0.8]}
    baseline: 0.01
    adjacency: [[[0.2, 0.3, 0.4]]]
