"""Smooth links, as in the point-process GLMs of neuroscience: λ = μ f(x / m).

Here x is the signed response, and m the type's typical baseline. Since f(0) = f'(0) = 1, a weak
response adds to λ as in the linear model, and nothing depends on the unit of time.

The integral has no closed form. The windows are cut into panels at the events, at the baseline's
steps, and wherever the kernel's shape changes. Each gets Kronrod's rule of 7 points, and is halved
until Gauss's rule on 3 of those agrees with it to `TOLERANCE`. That bounds the relative error.
Kronrod's rule has twice the order, so the error is in fact near the square of the bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchhawkes.core.caching import lazy
from torchhawkes.core.checks import OutOfRange, require_memory
from torchhawkes.kernels.sums import summands
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.pieces import Pieces, in_order
from torchhawkes.models.responses.window import Response
from torchhawkes.models.terms import Nothing, Term
from torchhawkes.ops import Queries
from torchhawkes.ops.precision import take

TOLERANCE = 1e-4
LEAST_RATE = 0.01  # of the baseline. Below it, the tolerance holds for the absolute error.
HALVINGS, MOST_GROWTH = 30, 8  # of a panel, and of the number of panels
RANGE = (-80.0, 40.0)  # of the exponent, which float32 can hold
NODES = (0.0, 0.4342437493468026, 0.7745966692414834, 0.9604912687080203)
KRONROD = (0.4509165386584741, 0.4013974147759622, 0.2684880898683334, 0.1046562260264673)
GAUSS = (8 / 9, 0.0, 5 / 9, 0.0)

Function = Callable[[Tensor], Tensor]
FUNCTIONS: dict[str, Function] = {
    "exp": lambda x: x.clamp(*RANGE).exp(),
    "softplus": lambda x: softplus((2 * math.log(2) * x).clamp(min=RANGE[0]), 1, 40) / math.log(2),
}


def terms(
    function: Function, baseline: Baseline, background: Background, response: Response
) -> tuple[Term, Term]:
    """All of the intensity is in proportion to the baseline."""
    linked = Linked(function, background, response, baseline.typical())
    return linked, Nothing(response.events.times.to(response.weights))


class _Panels(NamedTuple):
    """Stretches of time with no event inside, and the events before each, as in `Queries`."""

    lefts: Tensor
    widths: Tensor
    sequences: Tensor
    stops: Tensor


class Linked:
    """The term μ f(x / m), for the typical rates m in ``scales``, ``[D]``."""

    def __init__(
        self, function: Function, background: Background, response: Response, scales: Tensor
    ) -> None:
        self.function, self.background, self.response = function, background, response
        self.scales, self.events = scales.clamp(min=torch.finfo(scales.dtype).tiny), response.events

    def at(self, queries: Queries) -> Tensor:
        scaled = self.response.at(queries) / take(self.scales, queries.rows)
        return self.background.at(queries) * self.function(scaled)

    def at_events(self) -> Tensor:
        scaled = self.response.at_events() / take(self.scales, self.events.types)
        return self.background.at_events() * self.function(scaled)

    def accumulated(self, queries: Queries) -> Tensor:
        (pieces, panels), rows = self._grid, queries.rows
        places = pieces.before(queries.times, queries.sequences)
        own = _Panels(*(field[places] for field in panels))
        own = own._replace(widths=(queries.times - own.lefts).clamp(min=0))
        before = self._masses.cumsum(0) - self._masses
        return before[places, rows] + self._integrals(own, rows[:, None])[:, 0]

    def integral(self) -> Tensor:
        return self._masses.sum().to(self.scales)

    @lazy
    def _masses(self) -> Tensor:
        """``[P, D]``, the integral over each panel."""
        panels, rows = self._grid[1], torch.arange(len(self.scales), device=self.scales.device)
        return self._integrals(panels, rows.expand(len(panels.lefts), -1))

    def _integrals(self, panels: _Panels, rows: Tensor) -> Tensor:
        """``[P, R]`` in float64, for the types in ``rows``, which has that shape too."""
        steps, levels = self.background
        middles = panels.lefts + panels.widths / 2
        cells = steps.levels[steps.holding(middles, panels.sequences), None] * levels.shape[1]
        rates = take(levels.flatten(), (cells + rows).flatten()).view(rows.shape)
        require_memory(
            "The link's integral",
            600 * rows.numel(),
            "Fit fewer types or events, or use link='relu'.",
        )
        most = MOST_GROWTH * len(rows) + 10_000
        return self._means(panels, rows, HALVINGS, most) * rates * panels.widths[:, None]

    def _means(self, panels: _Panels, rows: Tensor, halvings: int, most: int) -> Tensor:
        """The mean of f over each panel."""
        nodes, kronrod, gauss = (
            panels.lefts.new_tensor([*(sign * x for x in own[:0:-1]), *own]) / 2
            for own, sign in ((NODES, -1), (KRONROD, 1), (GAUSS, 1))
        )
        lefts, widths, sequences, stops = panels
        firsts = Queries(lefts, rows, sequences, stops)
        scaled = self.response.after(firsts, widths * (nodes[:, None] + 0.5), 1 / self.scales)
        values = self.function(scaled).double().flatten(1)
        means = (kronrod @ values).view(rows.shape)
        errors = ((kronrod - gauss) @ values.detach()).view(rows.shape).abs()
        rough = (errors > TOLERANCE * (means.detach() + LEAST_RATE)).any(1).nonzero()[:, 0]
        if not len(rough):
            return means
        if not halvings or 2 * len(rough) > most:
            raise OutOfRange(
                "The intensity changes too steeply to integrate. Lower the weights, or use a "
                "kernel that is finite at a lag of zero."
            )
        halves = _Panels(*(field[rough].repeat(2) for field in panels))
        halves.widths.div_(2)
        halves.lefts[len(rough) :] += halves.widths[len(rough) :]
        finer = self._means(halves, rows[rough].repeat(2, 1), halvings - 1, most)
        return means.index_put((rough,), finer.view(2, len(rough), -1).mean(0))

    @lazy
    @torch.no_grad()
    def _grid(self) -> tuple[Pieces, _Panels]:
        """Between events, a kernel's knots follow the latest. A peak's or a kink's follow all."""
        events, kernel, steps = self.events, self.response.kernel, self.background.steps
        knots = torch.cat([own.knots(events.span) for own in summands(kernel)]).unique()
        if (kernel.landmarks() > 0).any():
            return self._cut(knots)
        key = (id(steps), steps)  # keeping the steps keeps their id
        panels = events.remember("panels", key, lambda: self._cut(knots[:1]))[1]
        has_seen = panels.stops > events.offsets[panels.sequences]
        latest = pad(events.times, (1, 0))[panels.stops].where(has_seen, -torch.inf)
        low = torch.searchsorted(knots, panels.lefts - latest, right=True)
        counts = (torch.searchsorted(knots, panels.lefts + panels.widths - latest) - low).clamp(
            0
        ) + 1
        owners = torch.repeat_interleave(counts)
        ranks = (
            torch.arange(len(owners), device=events.device) - (counts.cumsum(0) - counts)[owners]
        )
        lefts, widths, sequences, stops = (field[owners] for field in panels)
        inner = latest[owners] + knots[low[owners] + ranks - 1]
        pieces = Pieces(
            steps.windows, lefts.where(ranks == 0, inner.clamp(lefts, lefts + widths)), sequences
        )
        return pieces, _Panels(pieces.lefts, pieces.widths, sequences, stops)

    def _cut(self, lags: Tensor) -> tuple[Pieces, _Panels]:
        """At the baseline's steps, and at these lags after every event."""
        events, steps = self.events, self.background.steps
        times = (events.times[:, None] + lags).flatten()
        ids, windows = events.sequence_ids.repeat_interleave(len(lags)), steps.windows
        is_in = (times > windows.starts[ids]) & (times < windows.ends[ids])
        lefts, ids = in_order([(steps.lefts, steps.sequences), (times[is_in], ids[is_in])])
        pieces, later = Pieces(windows, lefts, ids), lefts.nextafter(lefts.new_full((), torch.inf))
        return pieces, _Panels(lefts, pieces.widths, ids, events.locate(later, ids))
