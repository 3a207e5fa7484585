# Give kernel.window, and your own class as kernel.module if you like.
_target_: torchhawkes.kernels.Custom
window: null
panels: 32
module:
  _target_: torchhawkes.cli.models.Network
  window: ${..window}
  hidden: 16
  components: 1
  seed: ${seed}
