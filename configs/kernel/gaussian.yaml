_target_: torchhawkes.kernels.Gaussian
mean: null
std: null
learn: true
components: null
per_pair: false
