_target_: torchhawkes.kernels.RKHS
window: ${oc.select:l1_window,null}
points: 61
offset: null
reproducing: gaussian
bandwidth: null
degree: 8
