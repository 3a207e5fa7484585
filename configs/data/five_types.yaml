defaults: [file, _self_]

simulate:
  end: 1.0e4
  sequences: 1
  truth: {_target_: torchhawkes.studies.scenarios.five_types}
