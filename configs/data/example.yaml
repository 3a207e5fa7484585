defaults: [file, _self_]

simulate:
  end: 50000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 2
    kernel: {_target_: torchhawkes.kernels.Exponential, decay: 2.0}
    baseline: [0.5, 0.3]
    adjacency: [[0.3, 0.1], [0.4, 0.2]]
