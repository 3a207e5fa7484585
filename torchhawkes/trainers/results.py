"""How a fit ended."""

import dataclasses
import warnings
from typing import Any

from torchhawkes.data import Events


class ConvergenceWarning(UserWarning):
    """A fit ended before its stopping rule was met."""


class ExplosionWarning(UserWarning):
    """A fitted process has a spectral radius of at least one."""


@dataclasses.dataclass(frozen=True)
class FitResult:
    """How a fit ended.

    Attributes:
        model: The model that was passed in, now fitted.
        converged: Whether the trainer's stopping rule was met.
        message: Why it stopped.
        history: The loss after each iteration, or its mean over each epoch.
        imputed: With `MCEM`, as many sets of event times as it was asked to keep.
    """

    model: Any
    converged: bool
    message: str
    history: list[float] = dataclasses.field(repr=False)
    imputed: list[Events] = dataclasses.field(default_factory=list, repr=False)

    def warn(self) -> None:
        """Warn of whatever makes the estimates hard to trust."""
        if not self.converged:
            warnings.warn(f"The fit did not converge. {self.message}", ConvergenceWarning, 3)
        model = getattr(self.model, "clicks", self.model)
        # Column sums bound the radius, which spares most fits an eigenvalue problem.
        if not (model.link or model.impact) and model.adjacency.outgoing().sum(1).max() < 1:
            return
        if (radius := model.spectral_radius()) >= 1:
            fate = "may explode" if model.link else "explodes and has no stationary rate"
            warnings.warn(
                f"The fitted spectral radius is {radius:.4g}, so the process {fate}. A trend in "
                "the data often causes this; try a changing baseline or a shorter window.",
                ExplosionWarning,
                stacklevel=3,
            )
