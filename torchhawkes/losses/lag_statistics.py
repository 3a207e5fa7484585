"""The least-squares error from a summary of the lags between events.

Away from the windows' edges, a pair adds a function of its lag and its two types. On each panel of
lags that function is replaced by a polynomial, so the sum over pairs needs only the moments of the
lags in each panel. Those take one pass. What the edges change is added exactly, pair by pair.

Every evaluation checks the polynomials against the kernel as it is now, and gathers new moments on
finer panels when they no longer fit.

Away from a window's edges, a pair of events adds a function of its lag and its two types. On each
panel of lags, that function is replaced by a polynomial of degree 7, so one pass that sums powers
of the lags serves every later evaluation, whatever N is. Ties and the pairs near an edge are added
exactly.

The bound. Every evaluation checks each component's density and each overlap against its
polynomials. It does so at both ends and the middle of each panel, where interpolation at Gauss
nodes errs most, and at the kernel's kinks and peaks. If an error exceeds `tolerance` (1e-9; 1e-5
with a `Custom` kernel) times the function's size on that panel, or times 1 / window if that is
larger, the panels are refined and the pass is repeated. `error_bound` is the number of pairs in
each panel, times twice the largest error found there, summed and divided by T. It rests on those
checks, not on a proof for every kernel; tests hold the true error below it for every family with a
closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhawkes import ops
from torchhawkes.core.caching import cacheable
from torchhawkes.core.checks import OutOfRange, require_memory
from torchhawkes.data import Events
from torchhawkes.kernels import forms
from torchhawkes.kernels.forms import ORDER, Table, table_terms
from torchhawkes.kernels.numerics.overlaps import correlations
from torchhawkes.kernels.sums import summands
from torchhawkes.models.responses.window import Response, pairs_of
from torchhawkes.ops import Queries

# New panels are this much finer and longer than needed, so that they outlast many steps.
SPARE_PRECISION, SPARE_REACH = 30, 1.25
MAX_PANELS = 8192
CHECKED_PLACES = (-1 + 1e-6, 0, 1 - 1e-6)  # where interpolation at Gauss nodes errs most
MAX_EDGE_PAIRS = 10_000_000
VALUES_AT_ONCE = 4_000_000


class LagStatistics:
    """Moments of the lags from each scored event back to the strictly earlier ones.

    Attributes:
        borders: The knots, moved so that a lag on one falls on the same side in any unit of time.
    """

    def __init__(self, events: Events, knots: Tensor, has_jumps: bool = True) -> None:
        self.events, self.knots = events, cacheable(knots.clone)
        slack = bool(has_jumps and events.resolution) * events.slack.minimum(
            knots.diff().max() / 100
        )
        self.borders = cacheable(lambda: knots + slack * (knots > 0))
        self._moments: Tensor | None = None

    def moments(self) -> Tensor:
        """``[later type, earlier type, B, ORDER]``, sums of powers of the place in the panel."""
        if self._moments is None:
            self._moments = cacheable(lambda: self.weighted(self.events.scored.double(), ORDER))
        return self._moments

    def weighted(self, counts: Tensor, order: int) -> Tensor:
        """The first one or `ORDER` moments, with each later event counting ``counts`` times."""
        events, size = self.events, (self.events.num_types,) * 2 + (len(self.knots) - 1, order)
        terms = table_terms(self.borders, self.knots.new_zeros(size))
        return ops.window_slopes(terms, events, Queries.of(events), counts).view(size)


class _Fit(NamedTuple):
    """A kernel's densities and correlations as tables, and their errors in each panel."""

    tables: tuple[Table, Table]
    errors: tuple[Tensor, Tensor]  # [B, ...], absolute
    misfit: Tensor  # [B], the largest relative error


class LagSum(NamedTuple):
    """`Response.least_squares`, by statistics that are known to suit the response."""

    response: Response
    statistics: LagStatistics
    fit: _Fit

    @classmethod
    def find(
        cls,
        response: Response,
        known: LagStatistics | None,
        tolerance: float | None,
        is_optional: bool,
    ) -> "LagSum | None":
        """By ``known`` statistics if they still serve, or else by new ones.

        If ``is_optional``, None where going by pairs would be as quick.
        """
        kernel, events, reach = response.kernel, response.events, _reach(response)
        tolerance = tolerance or max(member.lag_tolerance for member in summands(kernel))
        tolerance = max(tolerance, 3e3 * torch.finfo(response.weights.dtype).eps)
        kinks = kernel.kinks()
        known = known if known is not None and known.events is events else None
        if known is not None and known.knots[-1] >= reach:
            has_kinks = torch.isin(kinks[kinks < known.knots[-1]], known.knots).all()
            if has_kinks and (fit := _fit(response, known.knots)).misfit.max() <= tolerance:
                return cls(response, known, fit)
        knots = _first_knots(response, known)
        if is_optional and not _pays(response, 4 * len(knots)):
            return None
        while len(knots) <= MAX_PANELS:
            _require_room(response, len(knots))
            with torch.no_grad():
                excess = _fit(response, knots).misfit * SPARE_PRECISION / tolerance
            if not excess.isfinite().all():
                break
            if len(finer := _refined(knots, excess)) == len(knots):
                statistics = LagStatistics(events, knots, response.has_jumps)
                return cls(response, statistics, _fit(response, knots))
            knots = finer
        if is_optional:
            return None
        raise OutOfRange(
            f"The kernel does not fit {MAX_PANELS} panels of lags to tolerance={tolerance:g}. "
            "Raise that, or use the stratified LSE or the NLL."
        )

    def total(self) -> Tensor:
        response, events = self.response, self.response.events
        density, overlap = self._by_type(*(table.coefficients for table in self.fit.tables))
        if response.strengths is None:
            apart = (self.statistics.moments() * (overlap - density)).sum().to(density.dtype)
        else:  # the strengths change in a fit, so each call makes a pass
            queries, knots = Queries.of(events), self.statistics.borders
            with_earlier, excited = (
                ops.window_sum(
                    table_terms(knots, table), events, queries, knots[-1], response.sources
                )
                for table in (overlap, density)
            )
            apart = ((response.strengths * with_earlier - excited) * events.scored).sum()
        at_once = correlations(
            response.kernel, events.times.new_zeros(1), events.num_types, _reach(response)
        )
        tied = response.tied_sum((response.products * at_once[0]).sum((2, 3, 4)))
        return 2 * apart + tied + _at_edges(response)

    def error_bound(self) -> float:
        """See `LSE.error_bound`. With strengths, each pair is counted at their largest."""
        errors, strengths = (error[:, None] for error in self.fit.errors), self.response.strengths
        largest = 1.0 if strengths is None or not len(strengths) else strengths.max().item()
        density, overlap = self._by_type(*errors)
        each = largest * (density + largest * overlap)[..., 0]
        return 4 * (self.statistics.moments()[..., 0] * each).sum().item()

    def _by_type(self, densities: Tensor, overlaps: Tensor) -> tuple[Tensor, Tensor]:
        """Entries by component, ``[B, P, ...]``, summed with their weights: ``[D, D, B, P]``."""
        return (
            torch.einsum("abk,npabk->abnp", self.response.weights, densities),
            torch.einsum("abikl,npabikl->abnp", self.response.products, overlaps),
        )


def _reach(response: Response) -> float:
    return max(min(response.window.item(), response.events.span), 1e-300)


def _fit(response: Response, knots: Tensor) -> _Fit:
    kernel, events, reach = response.kernel, response.events, _reach(response)

    def functions(lags: Tensor) -> tuple[Tensor, Tensor]:
        densities = kernel.density(lags)
        densities = densities if kernel.per_pair else densities[:, None, None]
        return densities, correlations(kernel, lags, events.num_types, reach)

    values = [v.view(-1, ORDER, *v.shape[1:]) for v in functions(forms.nodes(knots).flatten())]
    tables = [Table.through(knots, own) for own in values]
    with torch.no_grad():
        marked = _differences(kernel.landmarks()) * (1 + 1e-9)
        lags = forms.within(knots[:-1], knots[1:], CHECKED_PLACES).flatten()
        lags = torch.cat([lags, marked[marked < knots[-1]]])
        lags = lags[lags >= _least_lag(events)]  # no pair is nearer, and the kernel may be singular
        panels, errors, misfits = ops.reference.find_panels(knots, lags)[0], [], []
        for table, at_nodes, exact in zip(tables, values, functions(lags), strict=True):
            each, size = (table.at(lags) - exact).abs(), at_nodes.abs().amax(1).clamp(min=1 / reach)
            index = panels.view(-1, *[1] * (each.ndim - 1)).expand_as(each)
            errors.append(torch.zeros_like(size).scatter_reduce(0, index, each, "amax"))
            misfits.append((errors[-1] / size).flatten(1).amax(1))
    return _Fit((tables[0], tables[1]), (errors[0], errors[1]), torch.maximum(*misfits))


def _first_knots(response: Response, known: LagStatistics | None) -> Tensor:
    """Panels that show every feature of the densities and of their correlations."""
    kernel, events = response.kernel, response.events
    end = max(min(SPARE_REACH * response.window.item(), events.span), 1e-300)
    kinks, least = kernel.kinks(), _least_lag(events)
    loose = [
        kernel.knots(end),
        _differences(kernel.landmarks()),
        kinks.new_tensor([least * 0.99]),
    ]
    if known is not None and not len(kinks) and len(known.knots) <= 256:
        loose, end = [*loose, known.knots], max(end, known.knots[-1].item())  # a search comes back
    fixed = torch.cat([kinks.new_tensor([0, end]), kinks[kinks < end]]).unique()
    knots = torch.cat(loose).unique()
    knots = knots[(knots >= 0.99 * least) & (knots < end)]
    # Knots that differ by rounding alone would make panels with no room for nodes.
    after = torch.searchsorted(fixed, knots).clamp(1, len(fixed) - 1)
    gaps = torch.stack(
        [knots.diff(prepend=fixed[:1]), knots - fixed[after - 1], fixed[after] - knots]
    )
    return torch.cat([fixed, knots[gaps.amin(0) > 1e-9 * knots]]).unique()


def _refined(knots: Tensor, excess: Tensor) -> Tensor:
    """Panels are cut into as many parts as should bring ``excess`` down to one."""
    parts = (excess.double() ** (1 / ORDER)).ceil().clamp(1, 4).long()
    parts = parts.where(knots.diff() > 1e-9 * knots[1:], 1)
    panels = torch.repeat_interleave(parts)
    ranks = torch.arange(len(panels), device=knots.device) - (parts.cumsum(0) - parts)[panels]
    return torch.cat([knots[panels] + knots.diff()[panels] * ranks / parts[panels], knots[-1:]])


def _differences(landmarks: Tensor) -> Tensor:
    lags = torch.cat([landmarks.new_zeros(1), landmarks.unique()])
    return (lags[:, None] - lags).abs().unique()[1:]


def _least_lag(events: Events) -> float:
    def build() -> float:
        gaps = events.times.diff()[events.sequence_ids.diff() == 0]
        return gaps[gaps > 0].min().item() if (gaps > 0).any() else events.span

    return events.remember("least lag", None, build)


def _entries(response: Response, panels: int) -> int:
    """How many numbers the tables hold."""
    num_types, _, components = response.weights.shape
    shapes = num_types**3 if response.kernel.per_pair else 1
    return panels * ORDER * (num_types**2 + shapes * components**2)


def _require_room(response: Response, panels: int) -> None:
    what = f"The lag statistics of {response.events.num_types} types"
    require_memory(what, 200 * _entries(response, panels), "Use the stratified LSE or the NLL.")


def _pays(response: Response, panels: int) -> bool:
    """Whether an evaluation by the lags is clearly cheaper than one by pairs."""
    events, window = response.events, response.window.item()
    some = torch.linspace(0, len(events) - 1, min(len(events), 1000), device=events.device).long()
    seen = some - events.locate(events.times[some] - window, events.sequence_ids[some])
    pairs = seen.sum().item() / max(1, len(some)) * len(events)
    channels = response.products[0, 0].numel()
    is_small = _entries(response, panels) < min(pairs * channels / 30, 2e7)
    has_few_edges = _edge_runs(events, window)[2].sum() < min(pairs / 20, MAX_EDGE_PAIRS)
    return bool(
        pairs * channels > 1e6 and is_small and has_few_edges and response.strengths is None
    )


def _edge_runs(events: Events, window: float) -> tuple[Tensor, Tensor, Tensor]:
    """Events within ``window`` before an edge, the first such event, and the pairs up to each."""
    sequences = torch.arange(events.num_sequences, device=events.device).repeat(2)
    firsts = events.locate(torch.cat([events.starts, events.ends]) - window, sequences)
    begins = firsts.maximum(torch.cat([events.offsets[:-1], events.first_scored]))
    lengths = torch.cat([events.first_scored, events.offsets[1:]]) - begins
    runs = torch.repeat_interleave(lengths)
    later = (
        torch.arange(len(runs), device=events.device) + (begins + lengths - lengths.cumsum(0))[runs]
    )
    return later, firsts[runs], later - firsts[runs] + 1


def _at_edges(response: Response) -> Tensor:
    """The overlaps of pairs of history, less the part past the end for pairs that are near it."""
    events, reach, strengths = response.events, _reach(response), response.strengths
    runs = _edge_runs(events, response.window.item())
    if (count := int(runs[2].sum())) > MAX_EDGE_PAIRS:
        raise OutOfRange(
            f"{count:,} pairs of events lie within the kernel's reach ({reach:.3g}) of a window's "
            f"edge, and the lag statistics take {MAX_EDGE_PAIRS:,}. Use the stratified LSE or "
            "the NLL."
        )

    def part(laters: Tensor, firsts: Tensor, counts: Tensor) -> Tensor:
        owners = torch.repeat_interleave(counts)
        ranks = (
            torch.arange(len(owners), device=events.device) - (counts.cumsum(0) - counts)[owners]
        )
        later, earlier = laters[owners], firsts[owners] + ranks
        pairs, scored = pairs_of(events, later, earlier), events.scored[later]
        lows = pairs.highs.where(scored, pairs.lows)
        highs = pairs.highs.clamp(min=reach).where(scored, pairs.highs)
        overlaps = response.overlap_at(pairs._replace(lows=lows, highs=highs))
        if strengths is not None:
            overlaps = overlaps * strengths[later] * strengths[earlier]
        return (overlaps * (1 + (later != earlier)) * (1 - 2 * scored)).sum()

    values = (
        8
        if response.overlap is not None
        else 2 * ORDER * len(response.knots) * response.weights.shape[2]
    )
    chunks = torch.div(runs[2].cumsum(0) * values, VALUES_AT_ONCE, rounding_mode="floor")
    sizes = chunks.unique_consecutive(return_counts=True)[1].tolist()
    if len(sizes) <= 1:
        return part(*runs)
    pieces = zip(*(field.split(sizes) for field in runs), strict=True)
    return torch.stack([checkpoint(part, *piece, use_reentrant=False) for piece in pieces]).sum()
