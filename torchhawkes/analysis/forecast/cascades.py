"""How large cascades will grow."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.analysis.forecast.quantiles import ERROR, interval, quantile
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.core.checks import as_numpy, require_memory, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, intensities
from torchhawkes.models.base import checked_model
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import ExplosionWarning

Array = NDArray[np.float64]

MAX_TYPES, MAX_DRAWS = 2000, 200
SHOWN = 10  # cascades in a summary
MAX_GENERATIONS, MAX_SIZE = 20_000, 1e15  # past either, a future counts as endless
HOPELESS = 25.0  # minus the log of a chance of dying out that counts as none
CELLS_AT_ONCE = 2_000_000


@dataclasses.dataclass(frozen=True, repr=False)
class FinalSize:
    """The number of events that each cascade will ever have, with those seen so far.

    Attributes:
        seen: ``[sequences]``, the events so far, with the root.
        mean: ``[sequences]``, in closed form. It is infinite at or above the critical point.
        extinction: ``[sequences]``, the probability that the cascade ends.
        sizes: ``[samples, sequences]``, equally likely sizes. One that never ends is infinite.
        radius: The branching ratio, or its median over a posterior.
        allows_for_error: As in `Forecast`.
    """

    seen: Tensor
    mean: Tensor
    extinction: Tensor
    sizes: Tensor
    radius: float
    allows_for_error: bool = False

    @property
    def is_subcritical(self) -> bool:
        """Whether every cascade has a finite mean size."""
        return bool(self.mean.isfinite().all())

    def quantile(self, q: ArrayLike) -> Tensor:
        """``[sequences]``, or ``[len(q), sequences]``: the size that a share ``q`` keep to."""
        return quantile(self.sizes, q)

    def interval(self, level: float = 0.8) -> Tensor:
        """``[2, sequences]``, the ends of the middle ``level`` of the sizes."""
        return interval(self.sizes, level)

    def __repr__(self) -> str:
        lines = [f"Final sizes, with 80% intervals, at a branching ratio of {self.radius:.3g}:"]
        for n, seen, mean, median, low, high, ends in largest(self):
            fate = f", and ends with probability {ends:.3g}" * (ends < 1)
            lines.append(
                f"  sequence {n}: {seen:.0f} so far, mean {mean:.6g}, median {median:.0f} "
                f"({low:.0f} to {high:.0f}){fate}"
            )
        lines += [f"  and {len(self.seen) - SHOWN:,} smaller ones"] * (len(self.seen) > SHOWN)
        return "\n".join([*lines, f"The intervals {ERROR[self.allows_for_error]}."])


def largest(found: FinalSize) -> list[tuple[float, ...]]:
    """For each cascade to show: its index, size so far, mean, median, 80% interval, extinction."""
    shown = found.seen.argsort(descending=True, stable=True)[:SHOWN]
    columns = (found.seen, found.mean, *found.quantile([0.5, 0.1, 0.9]), found.extinction)
    return list(zip(shown.tolist(), *(own[shown].tolist() for own in columns), strict=True))


@torch.no_grad()
def final_size(
    model: Hawkes | Posterior, events: Events, samples: int = 1000, seed: int = 0
) -> FinalSize:
    """Predict how many events each cascade will have in the end, given those seen so far.

    With p the children that the seen events have still to come, and B the branching matrix, the
    mean is :math:`N + 1^T (I - B)^{-1} p`. The quantiles come from simulating the generations,
    which needs no times. At or above the critical point the mean is infinite: a warning says so,
    and ``extinction`` is the probability that each cascade dies out all the same.

    Args:
        model: A model with `baselines.Zero`. Pass its `posterior` instead to allow for the
            estimates' error, which matters for a fit to a few cascades.
        events: The cascades, one in each sequence, each observed up to its window's end.
        samples: Simulated futures for each cascade.
        seed: The seed of the random numbers. The same seed gives the same result.

    Returns:
        A `FinalSize`, with each cascade's mean size, quantiles and probability of ending.

    Example:
        >>> model = th.Hawkes(1, baseline=th.baselines.Zero(), adjacency=0.75)
        >>> round(th.final_size(model, th.Events([0.0])).mean.item(), 9)
        4.0
    """
    samples = whole_number("samples", samples)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    own, is_drawn = checked_model(model).estimate, model.allows_for_error
    if reason := objection(own):
        raise ValueError(reason)
    own.check(events)
    require_memory(f"{samples} futures", 32 * samples * events.num_sequences, "Lower samples.")
    found = []
    for each, count in model.shares(samples, MAX_DRAWS, "Final sizes"):
        tree = _Branching(each)
        pending = tree.pending(events)
        found.append(
            (
                tree.mean(pending),
                np.exp(-pending @ tree.survival),
                tree.radius,
                tree.sizes(rng, pending, count),
            )
        )
    means, chances, radii, sizes = zip(*found, strict=True)
    seen = events.offsets.diff().double().cpu()
    mean, extinction = (torch.from_numpy(np.mean(own, 0)) for own in (means, chances))
    drawn = seen + torch.from_numpy(np.concatenate(sizes))
    result = FinalSize(seen, seen + mean, extinction, drawn, float(np.median(radii)), is_drawn)
    if not result.is_subcritical:
        share = f" in {np.mean(np.array(radii) >= 1):.0%} of the draws" * is_drawn
        warnings.warn(
            f"The branching ratio is one or more{share}, so the mean final size is infinite. Use "
            "the quantiles, and extinction for the probability of dying out. If every cascade is "
            "known to end, fit th.adjacency.Subcritical().",
            ExplosionWarning,
            stacklevel=3,
        )
    return result


def objection(model: Any) -> str | None:
    """Why `final_size` does not serve this model, if it does not."""
    if not model.has_roots:
        return (
            "Only a cascade has a final size. Use a th.Hawkes with baseline=th.baselines.Zero(), "
            "or th.forecast for the events up to a horizon."
        )
    is_plain = model.is_linear and not (model.space or model.surface or model.adjacency.varies_by)
    if not is_plain or model.num_types > MAX_TYPES:
        return (
            f"A final size needs steady weights for up to {MAX_TYPES:,} types, and no link, space "
            "or RKHS of marks. Use th.forecast with a long horizon."
        )
    return None


class _Branching:
    """A model's generations, without their times.

    Attributes:
        children: ``[D, D]``, by target and source, of an event whose κ is one.
        survival: ``[D]``, the chance that a new event's descendants never end.
    """

    def __init__(self, model: Hawkes) -> None:
        self.model, self.weights = model, model.adjacency.values.double()
        self.masses = model.kernel.cdf(model.kernel.window()[None])[0].double()
        self.children = as_numpy((self.weights * self.masses).sum(-1))
        self.impacts, self.shares = np.ones((2, 1))
        if model.impact is not None:
            self.impacts, shares = map(as_numpy, model.impact.strengths())
            self.shares = shares / shares.sum()
        self.matrix = self.children * (self.impacts @ self.shares)
        self.radius = float(np.abs(np.linalg.eigvals(self.matrix)).max())
        self.is_critical = self.radius > 1 - 1e-12
        self.survival = self._survival() if self.radius > 1 + 1e-12 else np.zeros(model.num_types)

    def pending(self, events: Events) -> Array:
        """``[S, D]``, the children that the seen events have still to come."""
        kernel, strengths = self.model.kernel, intensities.strengths(self.model, events)
        found = self.weights.new_zeros(events.num_sequences, events.num_types)
        lags = events.per_event(events.ends) - events.times
        size = max(1, CELLS_AT_ONCE // (self.masses.numel() + self.weights[0].numel()))
        for index in torch.arange(len(events), device=events.device).split(size):
            left, types = (self.masses - kernel.cdf(lags[index])).clamp(min=0), events.types[index]
            left = left[torch.arange(len(index)), :, types] if kernel.per_pair else left[:, None]
            own = (self.weights.transpose(0, 1)[types] * left).sum(2)
            found.index_add_(
                0,
                events.sequence_ids[index],
                own * (1 if strengths is None else strengths[index, None]),
            )
        return as_numpy(found)

    def mean(self, pending: Array) -> Array:
        """``[S]``, the events to come."""
        if self.is_critical:
            return np.where(pending.any(1), np.inf, 0)
        return pending @ np.linalg.solve(
            np.eye(len(self.matrix)) - self.matrix.T, np.ones(len(self.matrix))
        )

    def sizes(self, rng: np.random.Generator, pending: Array, count: int) -> Array:
        """``[count, S]``, draws of the events to come."""
        step = max(1, CELLS_AT_ONCE // pending.size)
        sizes = [min(step, count - first) for first in range(0, count, step)]
        parts = [self._grow(rng, np.tile(pending, (n, 1))) for n in progress(sizes, "Final sizes")]
        return np.concatenate(parts).reshape(count, -1)

    def _grow(self, rng: np.random.Generator, expected: Array) -> Array:
        totals, alive = np.zeros(len(expected)), np.arange(len(expected))
        for _ in range(MAX_GENERATIONS):
            is_endless = (expected @ self.survival > HOPELESS) | (expected.sum(1) > MAX_SIZE)
            totals[alive[is_endless]] = np.inf
            born = rng.poisson(expected * ~is_endless[:, None])
            totals[alive] += born.sum(1)
            if not len(alive := alive[goes_on := born.any(1)]):
                break
            expected = self._strengths(rng, born[goes_on]) @ self.children.T
        totals[alive] = np.inf
        return totals

    def _strengths(self, rng: np.random.Generator, born: Any) -> Array:
        """For each entry, the sum of κ over so many new events."""
        if len(self.impacts) == 1:
            return born * self.impacts[0]
        flat = born.ravel()
        is_many = flat > len(self.impacts)  # so that counting each mark is the cheaper way
        owners = np.repeat(np.arange(len(flat)), flat * ~is_many)
        sums = np.zeros(len(flat))
        sums += np.bincount(owners, rng.choice(self.impacts, len(owners), p=self.shares), len(flat))
        sums[is_many] = rng.multinomial(flat[is_many], self.shares) @ self.impacts
        return sums.reshape(born.shape)

    def _survival(self) -> Array:
        """The largest root of s = 1 - E exp(-κ Aᵀ s), to which Newton's method falls from one."""
        found = np.ones(len(self.children))
        for _ in range(200):
            exponents = -np.outer(found @ self.children, self.impacts)
            derivs = (np.exp(exponents) @ (self.shares * self.impacts))[:, None] * self.children.T
            errors = found + np.expm1(exponents) @ self.shares
            step = np.linalg.lstsq(np.eye(len(found)) - derivs, errors)[0]
            found = (found - step).clip(0, 1)
            if np.abs(step).max() < 1e-14:
                break
        return found
