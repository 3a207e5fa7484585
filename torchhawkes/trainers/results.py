"""How a fit ended."""

import dataclasses
import enum
import warnings
from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Events


class ConvergenceWarning(UserWarning):
    """Warns that a fit ended before its stopping rule was met.

    The model then holds the best values so far, and the message says what to change.

    Example:
        >>> import warnings
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = th.fit(th.Hawkes(1), events, th.trainers.LBFGS(max_iterations=1))
        >>> caught[0].category is th.trainers.ConvergenceWarning
        True
    """


class ExplosionWarning(UserWarning):
    """Warns that a fitted process has a spectral radius of at least one.

    Its rate then grows without end, so long forecasts mean little. The usual cause is a trend that
    the baseline does not allow for.

    Example:
        >>> import warnings
        >>> growing = th.Events(np.log(np.arange(1, 500)))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = th.fit(th.Hawkes(1), growing)
        >>> th.trainers.ExplosionWarning in [warning.category for warning in caught]
        True
    """


class Status(enum.Enum):
    """Why a fit stopped, for a program to read. Only ``CONVERGED`` is a success.

    Example:
        >>> result = th.fit(th.Hawkes(1), th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500))
        >>> result.status is th.trainers.Status.CONVERGED
        True
    """

    CONVERGED = "converged"  # its stopping rule was met
    LIMIT = "limit"  # it ran out of iterations, epochs or time
    STUCK = "stuck"  # no step helped, although the loss was not flat
    RUNAWAY = "runaway"  # a parameter grew or shrank without limit


@dataclasses.dataclass(frozen=True, eq=False)
class Excitation:
    """Which edges the default fit has kept. Each tensor is ``[D, D]``, by target and source.

    Attributes:
        kept: Whether the edge has a weight.
        pooled: Whether that weight was shrunk towards one that many edges share.
        upper_limits: For an edge that was not kept, a rough 95% limit on its branching. It is NaN
            for the others. If no other edge shows the kernel's shape, it holds for a mean lag up to
            the mean gap between the source's events.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> th.fit(th.Hawkes(1), events).excitation.kept.tolist()
        [[True]]
    """

    kept: Tensor
    pooled: Tensor
    upper_limits: Tensor

    def __str__(self) -> str:
        limits, pooled = self.upper_limits[self.upper_limits > 0], int(self.pooled.sum())
        if not (kept := int(self.kept.sum())) and len(limits):
            return (
                f"The events show no excitation. They allow a weight of up to {limits.max():.2g}."
            )
        found = [f"{pooled:,} weights were shrunk towards a pooled model."] * bool(pooled)
        if len(limits):
            found.append(
                f"The events show {kept:,} of {kept + len(limits):,} edges. They allow the others "
                f"weights of up to {limits.max():.2g}."
            )
        return " ".join(found)


@dataclasses.dataclass(frozen=True)
class FitResult:
    """The outcome of `fit`: the model, and how the fit ended.

    Attributes:
        model: The model that was passed in, now fitted.
        converged: Whether the trainer's stopping rule was met.
        message: Why it stopped.
        history: The loss after each iteration, or its mean over each epoch.
        imputed: With `MCEM`, as many sets of event times as it was asked to keep.
        status: Why it stopped, as a `Status`.
        passes: The work done, in passes over the events. A sample counts by its share of them. The
            choice of a start is not counted, nor is any work before a fit was resumed.
        device: Where the fit ran. Lightning may train on another device than the model's.
        excitation: With no trainer named and dense weights, the `Excitation` that was kept.

    Example:
        >>> result = th.fit(th.Hawkes(1), th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500))
        >>> result.converged, result.history[-1] < result.history[0]
        (True, True)
    """

    model: Any
    converged: bool
    message: str
    history: list[float] = dataclasses.field(repr=False)
    imputed: list[Events] = dataclasses.field(default_factory=list, repr=False)
    status: Status = None  # type: ignore[assignment]
    passes: float = 0.0
    device: torch.device = None  # type: ignore[assignment]
    excitation: Excitation | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.device is None:
            object.__setattr__(self, "device", self.model.device)
        if self.status is None:
            object.__setattr__(self, "status", Status.CONVERGED if self.converged else Status.LIMIT)

    def noted(self, *sentences: str) -> "FitResult":
        """The same result, with those of ``sentences`` that are not empty added to its message."""
        return dataclasses.replace(self, message=" ".join(filter(None, (self.message, *sentences))))

    def warn(self) -> None:
        """Warn if the fit did not converge, or if the fitted process explodes."""
        if not self.converged:
            warnings.warn(f"The fit did not converge. {self.message}", ConvergenceWarning, 3)
        if words := self.model.explosion():
            warnings.warn(words, ExplosionWarning, stacklevel=3)
