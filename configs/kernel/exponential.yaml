_target_: torchhawkes.kernels.Exponential
decay: null
learn: true
components: null
per_pair: false
