_target_: torchhawkes.kernels.PowerLaw
offset: null
exponent: null
cutoff: null
learn: true
components: null
per_pair: false
