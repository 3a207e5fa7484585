_target_: torchhawkes.kernels.Rayleigh
scale: null
delay: null
learn: true
components: null
per_pair: false
