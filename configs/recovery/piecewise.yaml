# A factor up to each of these ages. Null leaves the factors to the data.
_target_: torchhawkes.models.recovery.Piecewise
ages: null
factors: null
learn: true
