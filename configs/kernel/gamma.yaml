_target_: torchhawkes.kernels.Gamma
concentration: null
rate: null
learn: true
components: null
per_pair: false
