defaults: [etas, _self_]

simulate:
  truth:
    space:
      _target_: torchhawkes.models.space.PowerLaw
      x: longitude
      y: latitude
      geographic: true
      region: [-119.0, -116.0, 34.0, 37.0]
      scale: 1.0
      exponent: 1.7
      growth: 0.5
