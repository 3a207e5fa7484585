defaults:
  - shared/command@_global_
  - _self_
  - data: file
  - override hydra/job_logging: none

hydra:
  job: {name: convert}
  help:
    template: |
      usage: torchhawkes convert data.path=FILE out=FOLDER [key=value ...]

      Writes an event store, in a stream. torchhawkes fit data.path=FOLDER then reads it in pieces.

      Keys:
      $CONFIG
