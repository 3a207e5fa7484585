# A random factor for each sequence. The covariates are columns that stay the same within one.
_target_: torchhawkes.models.baselines.BySequence
covariates: []
shared: true
spread: null
coefficients: null
rate: ${model.baseline}
