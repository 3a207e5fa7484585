# A hidden level: smooth, or with a number of regimes. Null leaves a value to the data.
_target_: torchhawkes.models.baselines.Latent
regimes: null
shared: false
spread: null
timescale: null
step: null
rate: ${model.baseline}
