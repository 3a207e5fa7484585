defaults: [delayed_feedback, _self_]

_target_: torchhawkes.trainers.Logistic
