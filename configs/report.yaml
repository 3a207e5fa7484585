defaults:
  - shared/command@_global_
  - _self_
  - data: file
  - override hydra/job_logging: none

run: null  # a fit's folder, or a model file
errors: null  # for intervals, the loss of the fit: nll or lse; or bootstrap

hydra:
  job: {name: report}
  help:
    template: |
      usage: torchhawkes report run=FOLDER [key=value ...]

      Writes report.html for a saved model, on the fit's file or on data.path.

      Keys:
      $CONFIG
