defaults:
  - fit
  - _self_
  - override trainer: lbfgs
  - override loss: lse

curves:
  paths: 5
  sizes: 4  # lengths of each path: data.simulate.end, and each `factor` times shorter
  factor: 10.0
  decays: [0.1, 0.3, 0.8, 2.0, 5.0, 12.0]  # of the sum of exponentials
  window: 12.0  # and `bins`, of Wiener-Hopf
  bins: 48

hydra:
  help:
    template: |
      usage: torchhawkes curves [group=option ...] [key=value ...]

      Fits a model, a sum of exponentials and Wiener-Hopf to ever more simulated events, and
      writes their errors to curves.csv and curves.png.

      Groups:
      $APP_CONFIG_GROUPS
      Keys:
      $CONFIG
