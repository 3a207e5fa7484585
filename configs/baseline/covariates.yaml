# A table with a time and the covariates in each row. Add options of read_events as +baseline.format.
_target_: torchhawkes.models.baselines.Covariates.read
path: null
columns: []
time: time
rate: ${model.baseline}
coefficients: null
