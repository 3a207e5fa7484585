defaults:
  - shared/command@_global_
  - _self_
  - data: example
  - override hydra/job_logging: none

run: null  # a fit's folder, or a model file
end: null  # in the unit of the model
sequences: 1
max_events: 50000000
device: cpu  # or cuda. The same seed gives other events on a GPU

hydra:
  job: {name: simulate}
  help:
    template: |
      usage: torchhawkes simulate run=FOLDER [key=value ...]

      Writes events.csv, from a saved model or else from the truth of a data option.

      Keys:
      $CONFIG
