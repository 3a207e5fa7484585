# Space-time ETAS with a background that follows maps: grids over the region, in an .npz file.
defaults:
  - etas_spatial
  - _self_

space:
  background:
    _target_: torchhawkes.models.space.Covariates.read
    path: null
    coefficients: null
