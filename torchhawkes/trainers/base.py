"""What every trainer provides and reports."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torchhawkes.data import Events
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.trainers.checkpoint import Checkpoint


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
        model = self.model if isinstance(self.model, Hawkes) else self.model.clicks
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


class Trainer(ABC):
    """A way to fit a model. Pass one to `fit`.

    Attributes:
        takes: The kinds of data that it fits.
        checkpoint: What `fit` was given, for a trainer that can resume.
    """

    takes: ClassVar[tuple[type, ...]] = (Events,)
    checkpoint: Checkpoint | None = None

    def check(self, model: Hawkes) -> None:  # noqa: B027 - most of a user's own need none
        """Raise unless this trainer, with its loss and penalty, serves all of the model's parts."""

    @abstractmethod
    def run(self, model: Hawkes, events: Any) -> FitResult:
        """Fit ``model`` in place, starting with ``model.initialize(events)``."""


def out_of_iterations(limit: int) -> str:
    return f"It reached max_iterations={limit}. Raise that."


def checked_loss(loss: Loss | None, default: Loss) -> Loss:
    if not isinstance(loss, Loss | None):
        raise ValueError(f"loss={loss!r} is no loss. Pass th.losses.NLL(), say.")
    return default if loss is None else loss


def checked_penalty(penalty: Penalty | None) -> Penalty:
    if not isinstance(penalty, Penalty | None):
        raise ValueError(f"penalty={penalty!r} is no penalty. Pass th.penalties.L1(0.001), say.")
    return Penalty() if penalty is None else penalty
