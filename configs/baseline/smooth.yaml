# A spline. Null leaves the number of knots, and so the smoothness, to the data.
_target_: torchhawkes.models.baselines.Smooth
knots: null
rate: ${model.baseline}
