"""Recovery: a factor on a type's intensity, by the time since that type's own last event."""

from torchhawkes.models.recovery.base import Recovery
from torchhawkes.models.recovery.piecewise import Piecewise
from torchhawkes.models.recovery.spline import Spline

__all__ = ["Piecewise", "Recovery", "Spline"]
