defaults: [file, _self_]

simulate:
  end: 1.0e6
  sequences: 1
  truth:
    _target_: torchhawkes.studies.scenarios.core_group
    num_types: 500
    groups: 10
    seed: ${seed}
