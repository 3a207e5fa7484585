"""The default estimator, which reports only the excitation that the events show."""

from torchhawkes.trainers.auto.trainer import Auto

__all__ = ["Auto"]
