_target_: torchhawkes.kernels.Distribution
distribution: Weibull
scale: null
concentration: null
learn: true
components: null
per_pair: false
