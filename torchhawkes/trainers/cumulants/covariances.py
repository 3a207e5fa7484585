"""The covariance of the counts, integrated over a ladder of lags, and what that alone shows.

Integrated to both sides, it cannot tell a cause from its effect. Integrated to each side apart, it
can: the best linear prediction of an event from the counts in the stretches before it has weights
that add up to the branching matrix, whatever the kernel's shape.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.data import Events
from torchhawkes.kernels.numerics.lags import Hints

Array = NDArray[np.float64]

RUNGS = 2  # of the ladder, in a doubling of the lag
MAX_DOUBLINGS = 24
STRETCHES = 300  # the observed time is at least this many of the longest lags
# The p-values at which a doubling of the window finds triggering: anywhere, and right after some.
LEVELS = (1e-6, 1e-2)
MARGIN, PRECISE = 2, 0.015  # further doublings for a faint tail, while the errors stay below this


class Prediction(NamedTuple):
    """A branching matrix with its standard errors, and the lag up to which it counts.

    Attributes:
        is_cut: Whether the triggering goes on at the longest lag that the events can show.
    """

    matrix: Array
    errors: Array
    window: float
    is_cut: bool


class Covariances:
    """Of events on the CPU, up to the lag ``window``, or as far as they can show.

    Attributes:
        rates: ``[D]``.
        lags: ``[M + 1]``, rising from zero.
        totals: ``[M + 1, D, D]``, the covariance of type i with the earlier events of type j, per
            unit of time, integrated up to each lag.
    """

    def __init__(self, events: Events, window: float | None = None) -> None:
        from torchhawkes.ops.cpu.runtime import array, in_parallel
        from torchhawkes.trainers.cumulants.window_counts import counts_before

        count, self.duration, self.is_given = events.num_types, events.duration, bool(window)
        columns = (events.times, events.types, events.offsets, events.starts, events.ends)
        self.data, self.rates = tuple(map(array, columns)), as_numpy(events.counts) / self.duration
        usual = (events.ends - events.starts).square().sum().item() / self.duration
        longest = window or min(self.duration / STRETCHES, usual / 4)
        doublings = np.clip(math.log2(longest / Hints(events).shortest), 1, MAX_DOUBLINGS)
        self.lags = np.append(0, longest * 2 ** (np.arange(-RUNGS * int(doublings), 1) / RUNGS))
        size = count * len(self.lags)
        require_memory(f"Cumulants of {count} types", 60 * size**2, "Use fewer types, or MM.")

        def rungs(first: int, last: int) -> list[Any]:
            return [counts_before(self.data, count, lag) for lag in self.lags[1:][first:last]]

        parts = in_parallel(rungs, len(self.lags) - 1, 10 * len(events))
        sums, anchors = map(np.array, zip(*(x for part in parts for x in part), strict=True))
        if not anchors.all():
            raise ValueError(
                f"Some type has no event with {longest:.4g} of observed time before it. Give a "
                "shorter window, leave out the rarest types, or use Newton."
            )
        excess = sums / anchors[..., None] - self.lags[1:, None, None] * self.rates
        self.totals = np.pad(self.rates[:, None] * excess, ((1, 0), (0, 0), (0, 0)))

    def integrated(self) -> Array:
        """``[M + 1, D, D]``, the covariance integrated over both sides, up to each lag."""
        return self.totals + self.totals.mT + np.diag(self.rates)

    def last_excess(self) -> int:
        """The rung past which the covariance of all types together is lost in the noise."""
        pooled, lags = (own[1::RUNGS] for own in (self.integrated().sum((1, 2)), self.lags))
        noise = 2 * pooled[1:] * np.sqrt(np.diff(lags) / self.duration)
        return 1 + RUNGS * (np.flatnonzero(np.diff(pooled) > 3 * np.abs(noise)).max(initial=0) + 1)

    def prediction(self) -> Prediction:
        """The best linear one. Its window grows for as long as that improves it."""
        from scipy import linalg, stats

        count, widths = len(self.rates), np.diff(self.lags)
        factor, failed = linalg.lapack.dpotrf(self._among_stretches(), lower=True)
        rungs = len(widths) if not failed else max(1, (failed - 1) // count)
        factor = factor[: rungs * count, : rungs * count]
        wanted = (np.diff(self.totals, axis=0) / widths[:, None, None])[:rungs].mT.reshape(
            -1, count
        )
        sources = np.tile(np.eye(count), (rungs, 1))
        gains, reads = (linalg.solve_triangular(factor, x, lower=True) for x in (wanted, sources))
        # Each rung's gains are new, and are independent normals if nothing is triggered there.
        scores = (gains * np.sqrt(self.duration / self.rates)).reshape(rungs, -1)
        pooled = scores.sum(1) / count
        squares, pooled = (
            np.convolve(x, np.ones(RUNGS))[:rungs] for x in ((scores**2).sum(1), pooled)
        )
        pvalues = np.minimum(
            stats.chi2.sf(squares, RUNGS * count**2), stats.norm.sf(pooled / RUNGS**0.5)
        )
        found = int(np.flatnonzero(pvalues < LEVELS[0]).max(initial=0)) + 1
        found += int(np.append(pvalues[found:] < LEVELS[1], False).argmin())
        variances = np.square(reads).reshape(rungs, count, count).sum(1).cumsum(0) / self.duration
        is_precise = variances.max(1) * self.rates.max() < PRECISE**2
        used = rungs if self.is_given else found + int(is_precise[found:][: MARGIN * RUNGS].sum())
        matrix = gains[: used * count].T @ reads[: used * count]
        errors = np.sqrt(np.outer(self.rates, variances[used - 1]))
        return Prediction(matrix, errors, self.lags[used], found == rungs and not self.is_given)

    def _among_stretches(self) -> Array:
        """The covariances of each type's rate in each stretch of lags, by stretch and then type."""
        lags, widths, count = self.lags, np.diff(self.lags), len(self.rates)
        areas = (self.totals[1:] + self.totals[:-1]) / 2 * widths[:, None, None]
        apart = lags - lags[:, None]
        rungs = (np.searchsorted(lags, np.abs(apart)) - 1).clip(0)
        rest = (np.abs(apart) - lags[rungs])[..., None, None]
        slopes = np.diff(self.totals, axis=0) / widths[:, None, None]
        twice = (areas.cumsum(0) - areas)[rungs] + rest * (
            self.totals[rungs] + rest * slopes[rungs] / 2
        )
        twice = np.where((apart < 0)[..., None, None], twice.mT, twice)
        blocks = (
            -np.diff(np.diff(twice, axis=0), axis=1) / np.outer(widths, widths)[..., None, None]
        )
        matrix = blocks.transpose(0, 2, 1, 3).reshape(len(widths) * count, -1)
        return matrix + np.diag((self.rates / widths[:, None]).ravel())
