_target_: torchhawkes.models.baselines.Periodic
period: 1.0
bins: 24
phase: 0.0
rate: ${model.baseline}
