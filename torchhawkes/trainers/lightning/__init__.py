"""Minibatch training with Lightning.

`Lightning` is the trainer for `fit`. To drive a ``lightning.Trainer`` yourself, use
`module.HawkesModule` and `data.HawkesDataModule`, which import Lightning.
"""

from torchhawkes.trainers.lightning.trainer import Lightning

__all__ = ["Lightning"]
