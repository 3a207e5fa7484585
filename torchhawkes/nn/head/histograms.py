"""Learned hazards in bins of the lag, for sharp edges, dead times and heavy tails.

With `bins=64`, the head also learns four histograms of the hazard over the time since the last
event. All events share them, and each hidden state weights them for each type. Within a bin the
hazard is a constant over the lag plus an offset, and the last bin has no end, which gives a Pareto
tail. The integral and the samples are still exact.

`initialize` puts up to half of the edges where the density of the training gaps jumps, and crowds
the others towards each sharp end. So the head can follow uniform ranges, narrow modes and dead
times with little loss of likelihood. On a grid of times, no bin is narrower than a tick. The edges
then stay where they are. Without `initialize` they are only spread evenly in log time.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhawkes.nn.head import binning

OVERLAP = 1e-3  # the least part that each histogram starts with in each bin


class Hazards(NamedTuple):
    """R curves over J bins. In bin j, curve r is ``heights[r, j] / (lag + offset)``.

    The offset is the middle edge. So a curve is nearly flat in an early bin, and the last bin,
    which has no end, gives a Pareto tail. Lags and results are in float64, since a bin may be
    narrow beside its distance from zero.
    """

    edges: Tensor  # [J], where each bin begins. The first is zero.
    heights: Tensor  # [R, J]

    @property
    def offset(self) -> Tensor:
        return binning.offset(self.edges)

    def at(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        """``[..., R]`` each: the curves at ``lags``, and their integrals from zero."""
        bins = (torch.searchsorted(self.edges, lags.detach().contiguous(), right=True) - 1).clamp(0)
        starts, offset, own = self.edges[bins], self.offset, self.heights.T[bins]
        within = ((lags - starts) / (starts + offset)).log1p()[..., None]
        return own / (lags + offset)[..., None], self._before_bins().T[bins] + own * within

    def reaching(self, integrals: Tensor) -> Tensor:
        """``[..., R]``, the lag at which each curve has its integral in ``[..., R]``."""
        before = self._before_bins()
        wanted = integrals.reshape(-1, len(self.heights)).T.contiguous()
        bins = (torch.searchsorted(before, wanted, right=True) - 1).clamp(0)
        within = (wanted - before.gather(1, bins)) / self.heights.gather(1, bins)
        starts = self.edges[bins]
        return (starts + (starts + self.offset) * within.expm1()).T.reshape(integrals.shape)

    def _before_bins(self) -> Tensor:
        lengths = (self.edges.diff() / (self.edges[:-1] + self.offset)).log1p()
        return pad((self.heights[:, :-1] * lengths).cumsum(1), (1, 0))


class Histograms(nn.Module):
    """The parameters of `Hazards`. They start as overlapping parts of one hazard of the gaps.

    Args:
        count: R.
        bins: J.
        time_scale: Until `initialize`, the hazard is that of exponential gaps with this mean.
    """

    edges: Tensor
    start: Tensor

    def __init__(self, count: int, bins: int, time_scale: float) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros(count, bins))
        edges = time_scale * np.append(0, np.geomspace(0.01, 10, bins - 1))
        self.register_buffer("edges", torch.empty(bins))
        self.register_buffer("start", torch.empty(count, bins))
        self._set(edges, (1.1 * edges + binning.offset(edges)) / time_scale)

    def forward(self) -> Hazards:
        logs = self.start.double() + self.change.double()
        return Hazards(self.edges.double(), logs.clamp(-50, 50).exp())

    def initialize(self, gaps: Any, noise: float) -> None:
        """Put the edges where the sorted ``gaps`` need them. See `binning.edges` for ``noise``."""
        edges = binning.edges(gaps, len(self.edges), noise)
        self._set(edges, binning.heights(gaps, edges))

    @torch.no_grad()
    def _set(self, edges: Any, heights: Any) -> None:
        count, bins = self.start.shape
        distances = np.linspace(0, count - 1, bins) - np.arange(count)[:, None]
        parts = np.exp(-(distances**2)) + OVERLAP
        self.edges.copy_(torch.from_numpy(edges))
        self.start.copy_(torch.from_numpy(np.log(heights * parts / parts.sum(0))))
        self.change.zero_()
