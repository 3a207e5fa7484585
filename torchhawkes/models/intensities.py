"""A model's parts put together: its intensity, the integral of that, and the likelihood."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels.numerics.truncated import conditioned
from torchhawkes.models.baselines.hidden.filtered import Filtered, opened
from torchhawkes.models.composition import Composition
from torchhawkes.models.links import LINKS
from torchhawkes.models.responses import picking, window
from torchhawkes.models.responses.network import NetworkResponse
from torchhawkes.models.responses.varying import BY_WHAT_VARIES
from torchhawkes.models.responses.window import Response
from torchhawkes.models.terms import Gained, Term, every_type
from torchhawkes.ops import Queries, Sources
from torchhawkes.ops.precision import add_by


def terms(model: Composition, own: Response) -> tuple[Any, Term]:
    """The background and what was triggered, after every part that changes them."""
    hidden, events = model.baseline.hidden, own.events
    frame = events if hidden is None else model.observed(opened(events))
    both: tuple[Any, Term] = (model.baseline.on(frame), own)
    if model.link:
        both = LINKS[model.link](model.baseline, both[0], own)
    if model.space is not None:
        both = _PerArea(both[0], _spread_out, model, own), _PerArea(own, _nearby, model, own)
    for gain in (part.gain(frame) for part in model.gains()):
        both = Gained(both[0], gain), Gained(both[1], gain)
    return both if hidden is None else (Filtered(hidden, *both, frame), both[1])


class _PerArea(NamedTuple):
    """A term over the whole region, whose ``density`` at the events is per unit of area."""

    inner: Term
    density: Any
    model: Composition
    own: Response

    def at(self, queries: Queries) -> Tensor:
        return self.inner.at(queries)

    def at_events(self) -> Tensor:
        return self.density(self.inner, self.model, self.own)

    def accumulated(self, queries: Queries) -> Tensor:
        return self.inner.accumulated(queries)

    def integral(self) -> Tensor:
        return self.inner.integral()


def _spread_out(background: Term, model: Any, own: Response) -> Tensor:
    rates = background.at_events()
    return rates * model.space.background_around(model.space.coordinates(own.events)).to(rates)


def _nearby(triggered: Term, model: Any, own: Response) -> Tensor:
    return _per_area(model, own, Queries.of(own.events), model.space.coordinates(own.events))


def log_likelihood(model: Composition, events: Events, floor: float = 0.0) -> Tensor:
    """See `Hawkes.log_likelihood`.

    Args:
        floor: With a link, the logarithm goes on as a parabola below this intensity, so that an
            optimiser that has made an event impossible is led back.
    """
    events = model.observed(events)
    if model.is_linear and model.baseline.is_steady and model.space is None:
        return response(model, events, for_a_pass=True).log_likelihood(model.baseline.steady())
    background, triggered = terms(model, response(model, events))
    marks = log_marks(model, events).where(events.scored, 0.0).sum()
    if model.baseline.hidden is not None:
        is_opened = background.frame.starts is not events.starts
        rest = _within(events, triggered).sum().to(marks) if is_opened else triggered.integral()
        return background.log_likelihood(events) - rest + marks
    intensity = background.at_events() + triggered.at_events()
    if floor and model.link == "relu":
        below = (intensity / floor - 1).clamp(max=0) * events.scored
        logs = window.log_sum(events, intensity.clamp(min=floor)) + (below - below**2 / 2).sum()
    else:
        logs = window.log_sum(events, intensity.clamp(min=0))
    return logs + marks - background.integral() - triggered.integral()


def log_likelihoods(model: Composition, events: Events) -> Tensor:
    """``[S]``, that of each sequence of the observed ``events``."""
    logs = with_marks(model, events).clamp(min=0).where(events.scored, 1.0).log()
    totals = add_by(logs.double(), events.sequence_ids, events.num_sequences)
    return (totals - expected_counts(model, events).sum(1)).to(logs)


def with_marks(model: Composition, events: Events) -> Tensor:
    """``[N]``, λ at each event, times the density of any marks that the likelihood scores."""
    return torch.add(*at_events(model, response(model, events))) * log_marks(model, events).exp()


def log_marks(model: Composition, events: Events) -> Tensor:
    """``[N]``, the log density of any marks that the likelihood scores, or else one zero."""
    if model.detection is None:
        return events.times.new_zeros(1, dtype=model.dtype)
    return model.detection.log_densities(events)


def response(
    model: Composition, events: Events, for_a_pass: bool = False, is_dense: bool = False
) -> Response:
    """The triggered part of the intensity, with no D × D array if the model's parts allow that.

    Args:
        for_a_pass: Only its `log_likelihood` is wanted.
        is_dense: Form the weights of a network, as the least-squares error needs.
    """
    kernel, adjacency = model.kernel, model.adjacency
    if (surface := model.surface) is not None:
        return picking.layered(kernel, adjacency.values, events, surface)
    if adjacency.varies_by:
        return BY_WHAT_VARIES[adjacency.varies_by](
            kernel, adjacency, events, strengths(model, events)
        )
    if adjacency.offers("terms") and not (is_dense or model.space or kernel.per_pair):
        return NetworkResponse(kernel, adjacency, events, strengths(model, events))  # type: ignore[arg-type]
    kernel, weights = conditioned(kernel, adjacency.values, lambda: events.span)
    kernel = kernel.for_a_pass() if for_a_pass else kernel
    return picking.response(kernel, weights, events, strengths(model, events))


def log_sum(model: Composition, own: Response) -> Tensor:
    """Σ log λ over the scored events, for a linear model."""
    if model.baseline.is_steady and model.space is None:
        return own.log_sum(model.baseline.steady())
    background, triggered = at_events(model, own)
    return window.log_sum(own.events, background + triggered)


def integral(model: Composition, own: Response) -> Tensor:
    """Σ_i ∫ λ_i over the windows, for a linear model."""
    baseline, triggered = model.baseline, own.integral(None)
    if baseline.is_steady:
        return baseline.steady().sum() * own.events.duration + triggered
    return baseline.on(own.events).integral() + triggered


def at_events(model: Composition, own: Response) -> tuple[Tensor, Tensor]:
    """``[N]`` each: the background at each event and what was triggered, per area with space."""
    background, triggered = terms(model, own)
    return background.at_events(), triggered.at_events()


def at_sample(model: Composition, own: Response, index: Tensor) -> Tensor:
    """``[Q]``, λ at these events, per area with space."""
    events, (steps, levels) = own.events, model.baseline.on(own.events)
    background = levels.flatten()[steps.cells[index]]
    queries = Queries(*(field[index] for field in Queries.of(events)))
    if model.space is None:
        return background + own.at(queries)
    places = model.space.coordinates(events)
    spread = model.space.background_around(places)[index].to(levels)
    return background * spread + _per_area(model, own, queries, places[index])


def at_pairs(model: Composition, own: Response, later: Tensor, earlier: Tensor) -> Tensor:
    """``[Q]``, what each earlier event adds to `at_events` at its strictly later one."""
    gains = (part.gain(own.events).at_events[later] for part in model.gains())
    return math.prod(gains, start=_sent(model, own, later, earlier))


def _sent(model: Composition, own: Response, later: Tensor, earlier: Tensor) -> Tensor:
    if model.space is None:
        return own.at_pairs(later, earlier)
    spots = model.space.project(model.space.coordinates(own.events))
    squares = (spots[later] - spots[earlier]).square().sum(1).to(own.weights)
    pairs = window.pairs_of(own.events, later, earlier)
    return window.total(
        window.sampled_sum(part.density(), pairs)
        * sources.formula(squares, 0, 0, sources.parameters[earlier])
        for part, sources in _spatial_parts(model, own)
    )


def at_times(model: Composition, events: Events, times: Tensor, places: Tensor | None) -> Tensor:
    """``[len(times), D]``, λ in the one sequence of ``events``."""
    if len(times) and times.max() > events.end:  # a power law's sums hold within the window only
        events = events.replace(ends=times.max()[None])
    if model.baseline.hidden is None and len(times) and times.min() < events.start:
        events = events.replace(starts=times.min()[None])
    own, count = response(model, events), model.num_types
    queries = every_type(events, times, torch.zeros_like(times, dtype=torch.int64))
    if model.is_linear:  # whose baseline need not be cut into all its steps
        background, triggered = model.baseline.at(times).flatten(), own.at(queries)
    else:
        background, triggered = (term.at(queries) for term in terms(model, own))
    if model.space is None or places is None:
        return (background + triggered).clamp(min=0 if model.link else -math.inf).view(-1, count)
    nearby = _per_area(model, own, queries, places.repeat_interleave(count, 0))
    for gain in (part.gain(events) for part in model.gains()):
        nearby = nearby * gain.factors[gain.ages.of(queries)]
    spread, inside = model.space.background_at(places), model.space.contains(places)
    background, nearby = background.view(-1, count), nearby.view(-1, count)
    return background * spread.to(nearby)[:, None] + nearby * inside[:, None]


def level_at(model: Composition, events: Events, times: Tensor) -> Tensor:
    """See `Hawkes.hidden_level`."""
    if len(times) and times.max() > events.end:
        events = events.replace(ends=times.max()[None])
    queries = every_type(events, times, torch.zeros_like(times, dtype=torch.int64))
    return terms(model, response(model, events))[0].level(queries).view(-1, model.num_types)


def compensator(model: Composition, events: Events) -> Tensor:
    """See `Hawkes.compensator`."""
    events = model.baseline.observed(events)
    times = events.times.maximum(events.per_event(events.starts))
    return since_start(model, events, times, events.types, events.sequence_ids)


def expected_counts(model: Composition, events: Events) -> Tensor:
    """See `Hawkes.expected_counts`."""
    ends = every_type(events, events.ends, torch.arange(events.num_sequences, device=events.device))
    return since_start(model, events, *ends[:3]).view(-1, model.num_types)


def since_start(
    model: Composition, events: Events, times: Tensor, rows: Tensor, sequences: Tensor
) -> Tensor:
    """``[Q]``, ∫ λ of the types ``rows``, from their windows' starts to ``times``, in float64."""
    # Each type's integral at its window's start is asked for once, however many times it has.
    cells, which = (sequences * model.num_types + rows).unique(return_inverse=True)
    owners, own = cells // model.num_types, response(model, events)
    starts = (events.starts[owners], cells % model.num_types, owners)
    queries = Queries.at(
        events, *map(torch.cat, zip((times, rows, sequences), starts, strict=True))
    )
    totals = window.total(term.accumulated(queries) for term in terms(model, own))
    return totals[: len(times)] - totals[len(times) :][which]


def _within(events: Events, term: Term) -> Tensor:
    """``[S, D]``, its integral over the windows of ``events``, which lie within its own."""
    every = torch.arange(events.num_sequences, device=events.device).repeat(2)
    edges = every_type(events, torch.cat([events.starts, events.ends]), every)
    return term.accumulated(edges).view(2, -1, events.num_types).diff(dim=0)[0]


def background_share(model: Composition, events: Events) -> float:
    """Of the expected events, the share that nothing triggered, for a model with no link."""
    both = [_within(events, term).sum().item() for term in terms(model, response(model, events))]
    return both[0] / sum(both)


def strengths(model: Composition, events: Events) -> Tensor | None:
    """``[N]``, each event's κ times the part of its response inside the region. None if all one."""
    if model.space is None:
        return _impacts(model, events)
    impacts, widths = _spread(model, events)
    return impacts * model.space.inside(model.space.coordinates(events), widths)


def _spread(model: Composition, events: Events) -> tuple[Tensor, Tensor]:
    """Each event's κ, and the width of its response in space."""
    assert model.space is not None
    marks = events.times if model.impact is None else model.impact.main.column(events)
    widths = model.space.widths(model.excess(marks))
    impacts = _impacts(model, events)
    return torch.ones_like(widths) if impacts is None else impacts, widths


def _impacts(model: Composition, events: Events) -> Tensor | None:
    """Each event's κ, times its `extra_factors`."""
    extra = extra_factors(model, events)
    if model.impact is None:
        return extra
    impacts = model.impact(model.impact.column(events))
    return impacts if extra is None else impacts * extra


def extra_factors(model: Composition, events: Events) -> Tensor | None:
    """``[N]``, on each event's children, as a root or for missed events. None if all are one."""
    roots = model.baseline.strengths(events)
    if model.detection is None or model.impact is None:
        return roots
    missed = model.detection.missed(events) / model.impact(model.impact.column(events))
    return missed + (1 if roots is None else roots)


def _per_area(model: Composition, own: Response, queries: Queries, places: Tensor) -> Tensor:
    """``[Q]``, the triggered intensity per area. Distances rule out the scans."""
    assert model.space is not None
    spots, asked = (model.space.project(x) for x in (model.space.coordinates(own.events), places))
    separation = model.space.separation
    return window.total(
        part.spread(queries, sources._replace(spots=spots, query_spots=asked), separation)
        for part, sources in _spatial_parts(model, own)
    )


def _spatial_parts(model: Composition, own: Any) -> list[tuple[Response, Sources]]:
    """Responses in time, each with its density in space."""
    assert model.space is not None
    sources = model.space.layered_sources(*_spread(model, own.events))
    return list(zip(own.parts if model.space.is_surface else [own], sources, strict=True))
