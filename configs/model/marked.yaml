# Several marks at once. Each list names columns, by the effect that they have.
defaults:
  - hawkes
  - _self_

impact:
  _target_: torchhawkes.cli.models.impact
  exponential: []
  power: []
  categorical: []
