_target_: torchhawkes.kernels.DelayedExponential
decay: null
delay: null
learn: true
components: null
per_pair: false
