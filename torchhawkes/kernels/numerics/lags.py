"""What the lags between events suggest about a kernel's shape."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.data import Events

REACH = 512  # how many events back the lags are taken
BINS = 2048


class Hints:
    """Places on the axis of lags at which to try a component.

    Args:
        signed: Look for too few pairs as well as too many, in each pair of types.
        pairs: ``[D, D]``, the pairs of types to look at, by target and source.
    """

    def __init__(self, events: Events, signed: bool = False, pairs: Any = True) -> None:
        self.events, self.signed, self.pairs = events, signed, np.reshape(pairs, (-1, 1))
        times, ids = events.times.cpu().numpy(), events.sequence_ids.cpu().numpy()
        gaps, span = times[1:] - times[:-1], (events.ends - events.starts).max().item()
        gaps = gaps[(gaps > 0) & (ids[1:] == ids[:-1])]
        self.shortest, self.longest = span / 10, span
        if len(gaps):
            rank = len(gaps) // 100
            self.shortest = min(float(np.partition(gaps, rank)[rank]), span / 10)
            self.longest = max(min(span / 2, 10 * REACH * float(gaps.mean())), 3 * self.shortest)

    def scales(self, count: int) -> list[float]:
        """Time scales at most a factor of three apart, and more than ``count`` of them."""
        size = max(math.ceil(math.log(self.longest / self.shortest, 3)), count) + 1
        factor = (self.longest / self.shortest) ** (1 / (size - 1))
        return [self.shortest * factor**n for n in range(size)]

    def intervals(self, count: int) -> list[tuple[float, float]]:
        """Intervals of lags, as ``(low, width)``, whose number of pairs is furthest from chance.

        For each width on a doubling ladder, these are the best ``count`` that do not overlap.
        """
        (edges, below), intervals = self._running_counts, []
        counts = self.events.counts.double().cpu().numpy()
        chance = np.outer(counts, counts).reshape(-1, 1) / self.events.duration
        widths = self.shortest * 2.0 ** np.arange(
            math.ceil(math.log2(edges[-1] / 2 / self.shortest))
        )
        for width in widths:
            lows = edges[np.append(np.diff(edges) <= width, False)]
            pairs = np.array(
                [np.diff(np.interp([lows, lows + width], edges, own), axis=0)[0] for own in below]
            )
            scores = (
                (pairs - chance * width) ** 2 / (chance * width + 1) if self.signed else pairs
            ).sum(0, where=self.pairs)
            for _ in range(count):
                best = np.argmax(scores)
                intervals.append((float(lows[best]), float(width)))
                scores[np.abs(lows - lows[best]) < width] = -1
        return list(dict.fromkeys(intervals))

    def modes(self, count: int) -> list[tuple[float, float]]:
        """`intervals` as the centres and standard deviations of modes."""
        # The interval that best shows a bell against noise is 2.8 standard deviations wide.
        return [(low + width / 2, width / 2.8) for low, width in self.intervals(count)]

    @cached_property
    def _running_counts(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Rising lags, and for each pair of types the number of pairs up to each."""
        from torchhawkes.ops.cpu.profiles import lag_counts
        from torchhawkes.ops.cpu.runtime import array

        events, shortest = self.events, self.shortest
        longest = max(
            min(self.longest, REACH * events.duration / max(1, len(events))), 3 * shortest
        )
        edges = np.geomspace(shortest, 2 * longest, BINS)
        columns = map(array, (events.times, events.types, events.offsets))
        running = lag_counts(*columns, events.num_types, edges, REACH).cumsum(1)
        return np.append(0, edges), np.pad(running, ((0, 0), (1, 0)))
