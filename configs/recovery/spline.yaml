# A factor of the time since the type's own last event. Null leaves the knots to the data.
_target_: torchhawkes.models.recovery.Spline
knots: null
