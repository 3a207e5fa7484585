_target_: torchhawkes.kernels.Triangular
delay: null
rise: null
fall: null
learn: true
components: null
per_pair: false
