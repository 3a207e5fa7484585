defaults:
  - shared/command@_global_
  - _self_
  - data: file
  - override hydra/job_logging: none

hydra:
  job: {name: inspect}
  help:
    template: |
      usage: torchhawkes inspect FILE [data.key=value ...] [out=FOLDER]

      Says how the file is read, draws its rate in out, and prints the fit command to run next.

      Keys:
      $CONFIG
