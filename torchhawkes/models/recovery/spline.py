"""A recovery of any smooth shape."""

import functools
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import Check, as_numpy, optional, whole_between
from torchhawkes.core.parameters import Bounded
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.recovery.base import Recovery

STEPS = 4  # for each knot
FEWEST_GAPS, MOST_CHOSEN = 20, 10  # of a type, and the knots that are chosen unasked
OUTERMOST = 3  # gaps, which lie in the first step, and at least so many in the last
LAST_SHARE = 0.03  # of the gaps, at least, in the last step, which holds for ever
PAST_A_TIE = 1.001  # so that no age equals a gap, where rounding would decide the step
WIDEST = 20.0  # of a logarithm


class Spline(Recovery):
    """A factor whose logarithm is a cubic spline. It learns refractory periods and bursts alike.

    The first fit places the steps at quantiles of each type's own gaps, four for each knot, and
    closer together among the shortest. So it suits any time scale.

    Args:
        knots: How many. None leaves that to the first fit, which takes the cube root of the fewest
            gaps of a type, up to 10.
        ages: See `Recovery`. A fit sets them.
        logs: ``[knots - 1]`` or ``[knots - 1, D]``, the logarithm at each knot. At the last it is
            zero. None leaves them to the data.
        **settled: What else a fit sets, as in `Recovery`.

    Example:
        >>> regular = th.Events(np.random.default_rng(0).gamma(4, 0.25, 2000).cumsum())
        >>> model = th.fit(th.Hawkes(1, recovery=th.recovery.Spline()), regular).model
        >>> early, late = model.recovery.at([0.2, 1.5]).flatten().tolist()
        >>> early < 0.3, late > 1.5, model.spectral_radius()
        (True, True, 0.0)
    """

    family = "spline"
    checks: ClassVar[dict[str, Check]] = {"knots": optional(whole_between(2, 100))}
    knots: int | None
    logs = Natural("``[knots - 1, D]``.")

    def __init__(
        self,
        knots: int | None = None,
        ages: ArrayLike | None = None,
        logs: ArrayLike | None = None,
        **settled: ArrayLike | None,
    ) -> None:
        super().__init__(ages, **settled)
        self._logs = Bounded("logs", logs, 0.0).describe(axes="knot target")
        self._logs.steps = WIDEST
        is_given = self.logs.ndim and (len(self.logs) > 1 or ages is not None)
        self.knots = len(self.logs) + 1 if knots is None and is_given else knots

    def __setattr__(self, name: str, value: Any) -> None:
        was_open = vars(self).get("knots", 0) is None
        super().__setattr__(name, value)
        if name == "knots" and was_open and value is not None and self.logs.ndim == 2:
            self._logs.allocate(self.logs.detach().expand(value - 1, -1))

    def levels(self) -> Tensor:
        logs = self.logs if self.logs.ndim == 2 else self.logs.view(-1, 1)
        basis = _basis(self.edges(logs.shape[1]).shape[1] + 1, len(logs) + 1)
        return (torch.tensor(basis[:, :-1]).to(logs) @ logs).exp()

    def bind(self, num_types: int) -> None:
        super().bind(num_types)
        self._logs.spread_over(((self.knots or 2) - 1, num_types))

    def start(self, events: Events) -> None:
        if self.ages is None:
            self._place(_gaps(events))
        self.knots = self.knots or max(2, (len(self.ages) + 1) // STEPS)
        super().start(events)

    def _place(self, gaps: list[Any]) -> None:
        from scipy.special import ndtr, ndtri

        self.knots = self.knots or min(MOST_CHOSEN, round(min(map(len, gaps)) ** (1 / 3)))
        outermost = np.array([OUTERMOST / len(own) for own in gaps])
        ends = ndtri(outermost), -ndtri(outermost.clip(min=LAST_SHARE))
        levels = ndtr(np.linspace(*ends, STEPS * self.knots - 1, axis=1))
        ages = [np.quantile(*own) for own in zip(gaps, levels, strict=True)]
        self.ages = PAST_A_TIE * np.transpose(ages)

    def start_from(self, factors: Tensor, counts: Tensor) -> None:
        basis = torch.tensor(_basis(len(factors), len(self.logs) + 1)).to(factors)
        weighted = basis.T * counts.T[:, None]
        ridge = 1e-3 * torch.eye(basis.shape[1]).to(basis)
        logs = torch.linalg.solve(weighted @ basis + ridge, weighted @ factors.log().T[..., None])
        guess = (logs[:, :-1, 0] - logs[:, -1]).T.clamp(-WIDEST, WIDEST)
        self._logs.start(guess, torch.ones_like(guess))


def _gaps(events: Events) -> list[Any]:
    """For each type, the positive times from each of its events to its next."""
    order = events.types.argsort(stable=True)
    times, types, ids = (
        as_numpy(x[order]) for x in (events.times, events.types, events.sequence_ids)
    )
    is_gap = (np.diff(types) == 0) & (np.diff(ids) == 0) & (np.diff(times) > 0)
    counts = np.bincount(types[1:][is_gap], minlength=events.num_types)
    if counts.min() < FEWEST_GAPS:
        raise ValueError(
            f"The type {events.type_names[counts.argmin()]!r} has {counts.min()} gaps between its "
            f"events, and a Spline needs {FEWEST_GAPS}. Leave that type out, or use "
            "th.recovery.Piecewise(ages)."
        )
    return np.split(np.diff(times)[is_gap], counts.cumsum()[:-1])


@functools.lru_cache(32)
def _basis(steps: int, knots: int) -> Any:
    """``[steps, knots]``, B-splines that are even in the steps' numbers."""
    from scipy.interpolate import BSpline

    degree = min(3, knots - 1)
    breaks = np.pad(np.linspace(0, 1, knots - degree + 1), degree, "edge")
    return BSpline.design_matrix(np.linspace(0, 1, steps), breaks, degree).toarray()
