defaults: [file, _self_]

simulate:
  end: 100.0
  sequences: 100
  truth:
    _target_: torchhawkes.studies.scenarios.random_network
    num_types: 10
    radius: 0.8
    seed: ${seed}
