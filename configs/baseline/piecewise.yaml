# Give either changes, as times, or pieces, as a number.
_target_: torchhawkes.models.baselines.Piecewise
changes: null
pieces: null
rate: ${model.baseline}
