# Many short sequences, in which responses come after a delay.
defaults: [file, _self_]

simulate:
  end: 30
  sequences: 1000
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 3
    kernel: {_target_: torchhawkes.kernels.Gamma, concentration: 4.0, rate: 8.0}
    baseline: [0.3, 0.1, 0.05]
    adjacency: [[0.0, 0.0, 0.4], [0.7, 0.0, 0.0], [0.0, 0.6, 0.2]]
