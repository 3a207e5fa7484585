"""A kernel with its weights, summed over events by the fused ops."""

from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.caching import is_transformed, lazy, with_tensor
from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel, forms
from torchhawkes.kernels.numerics.overlaps import Rule
from torchhawkes.models.baselines.segments import Segments
from torchhawkes.models.responses.gram import Gram
from torchhawkes.models.responses.scan import Scan, edges, tied_sum
from torchhawkes.models.terms import every_type
from torchhawkes.ops import Pairs, Queries, Sources, Terms
from torchhawkes.ops.pairs import fits_in_registers, window_log_likelihood
from torchhawkes.ops.precision import add_by, take

PAIRS_AT_ONCE = 1_000_000
Separation = Callable[[], float | None]


class Response:
    r"""The triggered part of the intensity, for any kernel, as windowed pair sums.

    .. math:: x_i(t) = \sum_{t_n < t} s_n \sum_k A[i, \mathrm{type}_n, k] \, g_k(t - t_n)

    It holds the parameters' current values, so make a new one after each step.

    Args:
        strengths: :math:`s`, ``[N]``. None means ones.
    """

    is_windowed = True  # whether `at_events` is one plain window sum
    is_linear_in_time = False  # whether `least_squares` visits no pairs
    keeps_products = False  # whether every overlap must go through `products`

    def __init__(
        self, kernel: Kernel, weights: Tensor, events: Events, strengths: Tensor | None = None
    ) -> None:
        self.kernel, self.weights, self.events, self.strengths = kernel, weights, events, strengths
        self.sources = Sources.scaled(strengths)
        self.has_jumps = any(member.offers("tolerant") for member, _ in kernel.runs())

    @lazy
    def window(self) -> Tensor:
        """The longest lag that counts."""
        window = self.kernel.window().detach()
        return window.double() + self.events.slack if self.has_jumps else window

    def form(self) -> forms.Form | forms.Table:
        """The kernel's densities, for lags that rounding may have moved."""
        kernel, slack = self.kernel, self.events.slack
        return self._kept(
            "densities", lambda: kernel.tolerant(slack) if self.has_jumps else kernel.densities()
        )

    def _kept(self, name: str, build: Callable[[], Any]) -> forms.Form | forms.Table:
        """``build()``. A kernel on a grid learns nothing, so its tables last as the grid does."""
        kernel, slack = self.kernel, self.events.slack
        is_traced = torch.compiler.is_compiling() or is_transformed()
        if is_traced or not (kernel.basis and kernel.is_built_in):
            return build()
        return with_tensor(cast(Tensor, kernel.edges), name, id(slack), lambda: (build(), slack))[0]

    def density(self) -> list[Terms]:
        """What an earlier event adds to the intensity of the type in the row."""
        return [self.form().terms(self.weights)]

    def survival(self, targets: Tensor | None) -> list[Terms]:
        """In row 0: an event's children still to come. Type i counts ``targets[i]``, or once."""
        weights = self.weights if targets is None else self.weights * targets[:, None, None]
        return [self._kept("survivals", self.kernel.survivals).terms(weights, pooled=True)]

    @lazy
    def products(self) -> Tensor:
        """The weight of each overlap of two components, laid out as in a `Block`."""
        if not self.kernel.per_pair:
            return torch.einsum("iak,ibl->abkl", self.weights, self.weights)[:, :, None]
        num_types, _, components = self.weights.shape
        require_memory(
            f"The least-squares error with a shape for each pair of {num_types} types",
            240 * num_types**3 * components**2,
            "Share the kernel's shape between pairs, or use the NLL.",
        )
        return torch.einsum("iak,ibl->abikl", self.weights, self.weights)

    @lazy
    def overlap(self) -> list[Terms] | None:
        """∫ of the product of two events' responses, if closed. Rows are the later event."""
        products, terms = self.products, []
        if (blocks := self.kernel.overlaps()) is None:
            return None
        for later, earlier, form in blocks:
            own, parameters = products[..., later, earlier], form.stacked()
            if parameters.shape[:3] == (1, 1, 1):
                own = own.sum(2, keepdim=True) if own.shape[2] > 1 else own
            else:
                parameters = parameters.expand(*own.shape, -1)
            terms.append(
                Terms(form.formula, form.scaled(own).flatten(2), parameters.flatten(2, -2))
            )
        return terms

    @lazy
    def knots(self) -> Tensor:
        """The kernel's, as far as any overlap in these events reaches."""
        return self.kernel.knots(max(2 * self.events.span, 1e-300))

    def overlap_at(self, pairs: Pairs, rule: Rule | None = None) -> Tensor:
        """``[Q]``, each pair's overlap: by ``rule``, or else in closed form or by quadrature."""
        if rule is None and self.overlap is not None:
            return sampled_sum(self.overlap, pairs)
        rule = Rule.gauss(pairs, self.knots) if rule is None else rule
        num_types, _, components = self.weights.shape
        if self.keeps_products or (components < num_types and not self.kernel.per_pair):
            overlaps = rule.by_component(self.kernel, pairs)
            return (overlaps * self.products[pairs.rows, pairs.sources]).sum((1, 2, 3))
        size, density = (*rule.points.shape, num_types), self.density()
        targets = torch.arange(num_types, device=rule.points.device).expand(size).flatten()

        def by_target(lags: Tensor, sources: Tensor) -> Tensor:
            lags, sources = (
                x.expand(size).flatten()
                for x in (lags[..., None], sources[rule.owners, None, None])
            )
            return sampled_sum(density, Pairs(lags, lags, lags, targets, sources)).view(size)

        earlier = by_target(rule.points + pairs.lags[rule.owners, None], pairs.sources)
        parts = (
            (by_target(rule.points, pairs.rows) * earlier).sum(2) * rule.weights.to(earlier)
        ).sum(1)
        return parts.new_zeros(len(pairs.lags)).index_add(0, rule.owners, parts)

    def own_overlap_at(self, singles: Pairs) -> Tensor:
        """`overlap_at` for events paired with themselves. One table serves them all."""
        if self.overlap is not None:
            return sampled_sum(self.overlap, singles)
        knots = forms.subdivided(self.knots)
        density = self.kernel.density(forms.nodes(knots))
        if self.kernel.per_pair:
            squares = (self.weights * density).sum(-1).square().sum(2)
        else:
            squares = torch.einsum("bnk,aakl,bnl->bna", density, self.products[:, :, 0], density)
        tails = forms.Table.of_tail(knots, squares).coefficients.permute(2, 0, 1)
        return between([forms.table_terms(knots, tails[None])], singles)

    def at(self, queries: Queries) -> Tensor:
        """``[Q]``, x at each query, for the type in its row."""
        return self.window_sum(self.density(), queries, self.sources)

    def at_events(self) -> Tensor:
        """``[N]``, x at each event, for its own type."""
        return self.at(Queries.of(self.events))

    def after(self, firsts: Queries, lags: Tensor, scales: Tensor) -> Tensor:
        """``[J, P, R]``, x times its type's scale, at ``lags``, ``[J, P]``, after some moments.

        The rows of those ``firsts`` are ``[P, R]``, and no event comes within their lags.
        """
        times, rows, sequences, stops = firsts
        fields = ((times + lags)[..., None], rows, sequences[:, None], stops[:, None])
        queries = Queries(*(own.flatten() for own in torch.broadcast_tensors(*fields)))
        return self.at(queries).view(*lags.shape, -1) * scales[rows]

    def spread(self, queries: Queries, sources: Sources, separation: Separation) -> Tensor:
        """``[Q]``, x per area, with ``sources`` as each event's density in space.

        Args:
            separation: Gives that for `ops.Tree`, if the density allows one.
        """
        return self.window_sum(self.density(), queries, sources)

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        """``[Q]``, what each earlier event adds at its strictly later one."""
        values = sampled_sum(self.density(), pairs_of(self.events, later, earlier))
        return values if self.strengths is None else values * self.strengths[earlier]

    def sent(self, senders: Tensor, lags: Tensor, rows: Tensor) -> Tensor:
        """``[Q]``, what the events ``senders`` add to the types in ``rows``, so much later."""
        values = sampled_sum(
            self.density(), Pairs(lags, lags, lags, rows, self.events.types[senders])
        )
        return values if self.strengths is None else values * self.strengths[senders]

    def takes_a_batch(self) -> bool:
        """Whether it holds a batch of parameters under ``vmap``, and sums for all at once."""
        return False

    def steady_parts(self) -> list[tuple[float, "Response"]]:
        """Responses with steady weights, whose `least_squares` times their factors sum to its."""
        return [(1, self)]

    def by_source(self, queries: Queries) -> Tensor:
        """``[Q, D, K]``, the gradient of `at` in the weights, for queries in the order of time."""
        events, kernel, form = self.events, self.kernel, self.form()
        terms = form.terms(torch.ones_like(self.weights))
        if isinstance(form, forms.Form):
            return ops.window_sum(terms, events, queries, self.window, self.sources, by_source=True)
        # A table's terms mix its components, so the pairs are listed instead.
        firsts = events.locate(queries.times - self.window, queries.sequences)
        counts = (queries.stops - firsts).clamp(min=0)
        ends, found = counts.cumsum(0), self.weights.new_zeros(len(counts), *self.weights.shape[1:])
        for first in range(
            0, int(counts.sum()), size := PAIRS_AT_ONCE // form.coefficients[0, 0].numel() + 1
        ):
            pairs = torch.arange(first, min(first + size, int(ends[-1])), device=ends.device)
            owners = torch.searchsorted(ends, pairs, right=True)
            earlier = queries.stops[owners] - (ends[owners] - pairs)
            values = form.at(queries.times[owners] - events.times[earlier])
            types = events.types[earlier]
            cells = (queries.rows[owners] * kernel.per_pair, types * kernel.per_pair)
            values = values[pairs - first, *cells] * (
                1 if self.strengths is None else self.strengths[earlier, None]
            )
            found.flatten(0, 1).index_add_(0, owners * events.num_types + types, values)
        return found

    def accumulated(self, queries: Queries) -> Tensor:
        """``[Q]``, the integral of x over all time before each query, in float64."""
        children = self.weights.sum(-1, keepdim=True)
        born = Scan(self.events, children, children.new_zeros(1, 1, 1), self.strengths)
        pending = [self.kernel.survivals().terms(self.weights)]
        return born.double().at(queries) - self.window_sum(pending, queries, self.sources)

    def accumulated_at(self, steps: Segments) -> tuple[Tensor, Tensor]:
        """``[M, D]`` each, `accumulated` at the left and at the right edges of these pieces."""
        events, lasts = self.events, steps.firsts[1:] - 1
        cuts = (
            torch.cat([steps.lefts, events.ends]),
            torch.cat([steps.sequences, steps.sequences[lasts]]),
        )
        totals = self.accumulated(every_type(events, *cuts)).view(-1, events.num_types)
        at_lefts, at_ends = totals.split([len(steps.lefts), len(lasts)])
        return at_lefts, at_lefts.roll(-1, 0).index_put((lasts,), at_ends)

    def log_sum(self, baseline: Tensor) -> Tensor:
        """Σ log(baseline + x) over the scored events, for a constant ``baseline``."""
        if self.is_windowed and self.sources is None:
            return ops.window_log_sum(self.density()[0], self.events, self.window, baseline)
        return log_sum(self.events, take(baseline, self.events.types) + self.at_events())

    def log_likelihood(self, baseline: Tensor) -> Tensor:
        """`log_sum`, less the integral of baseline + x."""
        is_plain = self.is_windowed and self.sources is None
        if is_plain and fits_in_registers(self.weights):
            with self.kernel.held():
                if (folded := self.kernel.folded(self.events.slack)) is not None:
                    terms = Terms(folded[0], self.weights, folded[2])
                    given = (folded[1], self.events, self.window, baseline)
                    return window_log_likelihood(terms, *given)
        integral = self.integral(None).add(baseline.sum(), alpha=self.events.duration)
        return self.log_sum(baseline) - integral

    def integral(self, targets: Tensor | None = None) -> Tensor:
        """Σ_i targets[i] ∫ x_i over the windows. None counts each type once.

        That is every child of a scored event, plus those of history that were still to come at
        the start, less those still to come at the end. So only events near an edge are visited.
        """
        events = self.events
        weights = self.weights if targets is None else self.weights * targets[:, None, None]
        pending = self.window_sum(self.survival(targets), edges(events), self.sources)
        terms = torch.cat([weights.sum((0, 2)), pending])
        if self.strengths is not None:
            return terms @ self._signed_counts(terms.dtype)
        dtype = terms.dtype
        return terms @ events.remember("signed counts", dtype, lambda: self._signed_counts(dtype))

    def _signed_counts(self, dtype: torch.dtype) -> Tensor:
        """`counts`, then one for each start and minus one for each end."""
        ones = torch.ones_like(self.events.starts, dtype=dtype)
        return torch.cat([self.counts().to(ones), ones, -ones])

    def counts(self, power: int = 1) -> Tensor:
        """``[D]``, the sum of a power of the strengths over each type's events in the window."""
        if self.strengths is None:
            return self.events.counts
        amounts = self.strengths**power * self.events.in_window
        return add_by(amounts, self.events.types, self.events.num_types)

    def least_squares(self, gram: Gram | None = None) -> Tensor:
        """Σ_i ∫ x_i², less twice the sum of x at the scored events. It needs a closed `overlap`."""
        events, overlap = self.events, self.overlap
        assert overlap is not None
        index = torch.arange(len(events), device=events.device)
        with_earlier = self.window_sum(
            overlap, Queries.of(events)._replace(stops=index), self.sources
        )
        with_itself = sampled_sum(overlap, pairs_of(events, index, index))
        strengths = 1 if self.strengths is None else self.strengths
        squares = strengths * (2 * with_earlier + strengths * with_itself)
        return (squares - 2 * self.at_events() * events.scored).sum()

    def tied_sum(self, table: Tensor) -> Tensor:
        """See `scan.tied_sum`."""
        return tied_sum(self.events, table, self.strengths)

    def window_sum(self, parts: list[Terms], queries: Queries, sources: Sources | None) -> Tensor:
        """The sum of all ``parts`` over the events that each query sees."""
        return total(ops.window_sum(x, self.events, queries, self.window, sources) for x in parts)


def total(terms: Iterable[Tensor]) -> Tensor:
    """Their sum, with no op for a zero to start from."""
    first, *rest = terms
    return sum(rest, first)


def sampled_sum(parts: list[Terms], pairs: Pairs) -> Tensor:
    """The sum of all ``parts`` for each pair."""
    return total(ops.sampled_sum(terms, pairs) for terms in parts)


def between(tails: list[Terms], singles: Pairs) -> Tensor:
    """Row 0 of ``tails`` at each event's low edge, less that at its high one."""
    both = Pairs(*(torch.cat([field, field]) for field in singles))
    lags = torch.cat([singles.lows, singles.highs])
    at_low, at_high = sampled_sum(tails, both._replace(lags=lags, rows=0 * both.rows)).view(2, -1)
    return at_low - at_high


def log_sum(events: Events, intensity: Tensor) -> Tensor:
    """Σ log ``intensity``, ``[N]``, over the scored events."""
    return torch.where(events.scored, intensity, 1.0).log().sum()


def pairs_of(events: Events, later: Tensor, earlier: Tensor) -> Pairs:
    """The pairs of events with these indices, for `ops.sampled_sum`."""
    times, starts, ends = events.times.index_select(0, later), events.starts, events.ends
    if events.num_sequences > 1:
        sequences = events.sequence_ids.index_select(0, later)
        starts, ends = starts.index_select(0, sequences), ends.index_select(0, sequences)
    if events.num_types > 1:
        rows, sources = (events.types.index_select(0, index) for index in (later, earlier))
    else:
        rows = sources = torch.zeros_like(later)
    lags = times - events.times.index_select(0, earlier)
    return Pairs(lags, (starts - times).clamp(min=0), ends - times, rows, sources)
