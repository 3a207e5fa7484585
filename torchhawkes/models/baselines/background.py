"""A baseline's present rates within the windows of some events."""

from typing import NamedTuple

from torch import Tensor

from torchhawkes.models.baselines.segments import Segments
from torchhawkes.ops import Queries
from torchhawkes.ops.precision import take


class Background(NamedTuple):
    """The term of the intensity that nothing triggered. Make a new one after each step.

    Attributes:
        levels: ``[L, D]``, the rates at the levels of ``steps``.
    """

    steps: Segments
    levels: Tensor

    def at_events(self) -> Tensor:
        """``[N]``, the rate at each event, for its own type."""
        return self.steps.at_events(self.levels)

    def at(self, queries: Queries) -> Tensor:
        """``[Q]``, the rate at each query within the windows, for the type in its row."""
        return self._in(self.steps.holding(queries.times, queries.sequences), queries.rows)

    def accumulated(self, queries: Queries) -> Tensor:
        """``[Q]``, the integral up to each query, from a point that is fixed for its sequence."""
        steps, rows = self.steps, queries.rows
        totals = (take(self.levels.double(), steps.levels) * steps.widths[:, None]).cumsum(0)
        pieces = steps.holding(queries.times, queries.sequences)
        rest = self._in(pieces, rows).double() * (steps.rights[pieces] - queries.times)
        return take(totals.flatten(), pieces * totals.shape[1] + rows) - rest

    def integral(self) -> Tensor:
        """The integral over the windows, summed over the types."""
        return (self.steps.exposure @ self.levels.sum(1).double()).to(self.levels.dtype)

    def by_sequence(self) -> Tensor:
        """``[S, D]`` in float64, the integral over each window."""
        return self.steps.by_sequence(self.levels)

    def mean(self) -> Tensor:
        """``[D]`` in float64, each type's mean rate over the windows."""
        return self.steps.exposure @ self.levels.double() / self.steps.exposure.sum()

    def _in(self, pieces: Tensor, rows: Tensor) -> Tensor:
        return take(self.levels.flatten(), self.steps.levels[pieces] * self.levels.shape[1] + rows)
