defaults: [file, _self_]

simulate:
  end: 1000.0
  sequences: 20
  truth: {_target_: torchhawkes.studies.scenarios.karate_club}
