"""Newton's method, with a block of curvature for each target type."""

from torchhawkes.trainers.newton.trainer import Newton

__all__ = ["Newton"]
