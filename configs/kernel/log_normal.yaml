_target_: torchhawkes.kernels.Distribution
distribution: LogNormal
loc: null
scale: null
learn: true
components: null
per_pair: false
