_target_: torchhawkes.models.baselines.Constant
rate: ${model.baseline}
