defaults: [delayed_feedback, _self_]

_target_: torchhawkes.trainers.ConversionMM
links: true
accelerate: true
