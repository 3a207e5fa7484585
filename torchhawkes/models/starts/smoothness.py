"""How many knots a smooth baseline gets.

Too few leave a drift for the kernel to explain, which raises the branching ratio. Too many absorb
clusters, which lowers it. For a rate that wanders, the two biases cancel where the AIC is best. So
each number on a ladder is scored by its AIC, beside a free mixture of exponential responses to all
the events. That likelihood is concave, and a few Newton steps reach its maximum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.models.baselines import Baseline
from torchhawkes.optim import Vector, newton
from torchhawkes.runtime.progress import progress

LADDER = (1, 2, 3, 5, 7, 11, 17, 26, 39, 59, 89, 133, 200)
EVENTS_PER_KNOT = 25
MAX_EVENTS = 100_000  # are scored, as a random share of all. Each is given its whole history.
MAX_GROUPS = 4  # of types. The rarer types are pooled.
PRECISION = 0.05  # in nats


def best_knots(build: Callable[[int], Baseline], events: Events, reach: float) -> int:
    """The number of knots with the best AIC.

    Args:
        build: Makes the baseline with so many knots.
        reach: The longest time scale of the responses that may explain clusters. Zero allows none.
    """
    events, count = events.to("cpu"), events.num_types
    ladder = [n for n in LADDER if n == 1 or n * count * EVENTS_PER_KNOT <= events.num_scored]
    share = min(1, MAX_EVENTS / events.num_scored)
    is_kept = as_numpy(events.scored) & (np.random.default_rng(0).random(len(events)) < share)
    responses = _responses(events, is_kept, reach) / share
    ranks = as_numpy((-events.counts).argsort(stable=True).argsort().clamp(max=MAX_GROUPS - 1))
    groups = ranks[as_numpy(events.types)[is_kept]]
    scores, starts = [], dict[int, Vector]()
    for knots in progress(ladder, "Smoothness"):
        baseline = build(knots)
        basis, steps = baseline.basis(), baseline.steps(events)
        exposure = share * basis.T @ as_numpy(steps.exposure)
        basis = basis.multiply(1 / np.where(exposure > 0, exposure, np.inf)).tocsr()
        levels, score = as_numpy(steps.cells)[is_kept] // count, -float(count * knots)
        for group in np.unique(groups):
            own = groups == group
            mixture = Mixture(basis[levels[own]], responses[own], np.ones(own.sum()))
            gain, starts[group] = mixture.best(exposure, starts.get(group))
            score += gain
        scores.append(score)
    return ladder[int(np.argmax(scores))]


def _responses(events: Events, is_kept: Any, reach: float) -> Vector:
    """``[kept, scales]``, exponential responses to all events, each with an integral of one."""
    from torchhawkes.ops.cpu.profiles import fading
    from torchhawkes.ops.cpu.runtime import array

    columns = (events.times, events.offsets, events.first_scored, events.starts, events.ends)
    data, found = tuple(map(array, columns)), [np.empty((is_kept.sum(), 0))]
    for lag in (lag for lag in Hints(events).scales(1) if lag <= reach):
        (values,), (mass,) = fading(data, np.array([1 / lag]))
        found += [values[is_kept, None] / mass] if mass > 0 else []
    return np.hstack(found)


class Mixture:
    """The negative log-likelihood in the share of the events that each column accounts for.

    Args:
        splines, responses: Columns that each have an integral of one.
        counts: How many events each row stands for.
    """

    def __init__(self, splines: Any, responses: Vector, counts: Vector) -> None:
        self.splines, self.across, self.responses = splines, splines.T.tocsr(), responses
        self.knots, self.own = splines.shape[1], splines.shape[1] + responses.shape[1]
        self.order, self.is_log = np.arange(self.own), np.zeros(self.own, bool)
        self.lower, self.upper = 1e-9 * (self.order < self.knots), np.full(self.own, np.inf)
        self.counts, self.total = counts, counts.sum()

    def best(self, exposure: Vector, weights: Vector | None) -> tuple[float, Vector]:
        """The greatest log-likelihood, less one for each response in use, and their weights."""
        weights = np.full(self.responses.shape[1], 0.02) if weights is None else weights
        point = np.append(exposure / exposure.sum() * max(0.01, 1 - weights.sum()), weights)
        start = newton.Position(point, *self(point))
        best = newton.descend(self, self, start, 30, PRECISION, lambda _: None)[0]
        return -best.value - np.count_nonzero(best.point[self.knots :]), best.point[self.knots :]

    def __call__(self, point: Vector) -> tuple[float, Vector]:
        rates = self._rates(point)
        ratios = self.counts / rates
        gradients = np.append(self.across @ ratios, np.einsum("ng,n", self.responses, ratios))
        return self.total * point.sum() - (
            self.counts * np.log(rates)
        ).sum(), self.total - gradients

    def at(self, point: Vector) -> Vector:
        squares = self.counts * self._rates(point) ** -2
        weighted = self.across.copy()
        weighted.data *= squares[weighted.indices]
        mixed = weighted @ self.responses
        corner = self.responses.T * squares @ self.responses
        return np.block([[(weighted @ self.splines).toarray(), mixed], [mixed.T, corner]])[None]

    def refine(self) -> bool:
        return False

    def _rates(self, point: Vector) -> Vector:
        triggered = np.einsum("ng,g", self.responses, point[self.knots :])
        return self.splines @ point[: self.knots] + triggered
