_target_: torchhawkes.kernels.Histogram
edges: null
window: null
bins: 20
