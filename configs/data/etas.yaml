defaults: [file, _self_]

simulate:
  end: 3000
  sequences: 1
  truth:
    _target_: torchhawkes.Hawkes
    num_types: 1
    kernel: {_target_: torchhawkes.kernels.PowerLaw, offset: 0.01, exponent: 1.2, cutoff: 3000}
    baseline: 0.5
    adjacency: 0.3
    impact: {_target_: torchhawkes.models.marks.Exponential, name: mag, reference: 3.0, slope: 1.2}
