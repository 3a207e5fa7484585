"""A model's parts put together: its intensity, the integral of that, and the likelihood."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels.numerics.truncated import conditioned
from torchhawkes.models.composition import Composition
from torchhawkes.models.responses import picking, rectified, window
from torchhawkes.models.responses.network import NetworkResponse
from torchhawkes.models.responses.varying import BY_WHAT_VARIES
from torchhawkes.models.responses.window import Response, every_type
from torchhawkes.ops import Queries, Sources
from torchhawkes.ops.precision import add_by


def log_likelihood(model: Composition, events: Events, floor: float = 0.0) -> Tensor:
    """See `Hawkes.log_likelihood`.

    Args:
        floor: With a link, the logarithm goes on as a parabola below this intensity, so that an
            optimiser that has made an event impossible is led back.
    """
    events = model.observed(events)
    if model.link is None and model.baseline.num_levels == 1 and model.space is None:
        return response(model, events, for_a_pass=True).log_likelihood(model.baseline.steady())
    own = response(model, events)
    if model.link is None:
        return log_sum(model, own) - integral(model, own)
    baseline = model.baseline
    intensity = baseline.steps(events).at_events(baseline.levels()) + own.at_events()
    below = (intensity / floor - 1).clamp(max=0) * events.scored if floor else 0 * intensity
    logs = window.log_sum(events, intensity.clamp(min=floor)) + (below - below.square() / 2).sum()
    return logs - integral(model, own) - rectified.shortfall(own, baseline).to(logs)


def log_likelihoods(model: Composition, events: Events) -> Tensor:
    """``[S]``, that of each sequence of the observed ``events``."""
    background, triggered = at_events(model, response(model, events))
    logs = (background + triggered).clamp(min=0).where(events.scored, 1.0).log().double()
    totals = add_by(logs, events.sequence_ids, events.num_sequences)
    return (totals - expected_counts(model, events).sum(1)).to(background)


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
    """Σ log λ over the scored events, for a model with no link."""
    if model.baseline.num_levels == 1 and model.space is None:
        return own.log_sum(model.baseline.steady())
    background, triggered = at_events(model, own)
    return window.log_sum(own.events, background + triggered)


def integral(model: Composition, own: Response) -> Tensor:
    """Σ_i ∫ λ_i over the windows, before any link."""
    baseline, triggered = model.baseline, own.integral(None)
    if baseline.num_levels == 1:
        return baseline.steady().sum() * own.events.duration + triggered
    return baseline.steps(own.events).integral(baseline.levels()) + triggered


def at_events(model: Composition, own: Response) -> tuple[Tensor, Tensor]:
    """``[N]`` each: the baseline at each event and what was triggered, per area with space."""
    events, levels = own.events, model.baseline.levels()
    background = model.baseline.steps(events).at_events(levels)
    if model.space is None:
        return background, own.at_events()
    places = model.space.coordinates(events)
    nearby = _per_area(model, own, Queries.of(events), places)
    return background * model.space.background_around(places).to(levels), nearby


def at_sample(model: Composition, own: Response, index: Tensor) -> Tensor:
    """``[Q]``, λ at these events, per area with space."""
    events, levels = own.events, model.baseline.levels()
    background = levels.flatten()[model.baseline.steps(events).cells[index]]
    queries = Queries(*(field[index] for field in Queries.of(events)))
    if model.space is None:
        return background + own.at(queries)
    places = model.space.coordinates(events)
    spread = model.space.background_around(places)[index].to(levels)
    return background * spread + _per_area(model, own, queries, places[index])


def at_pairs(model: Composition, own: Response, later: Tensor, earlier: Tensor) -> Tensor:
    """``[Q]``, what each earlier event adds to `at_events` at its strictly later one."""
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
    own, background = response(model, events), model.baseline.at(times)
    queries = every_type(events, times, torch.zeros_like(times, dtype=torch.int64))
    if model.space is None or places is None:
        intensity = background + own.at(queries).view_as(background)
        return intensity.clamp(min=0) if model.link else intensity
    nearby = _per_area(model, own, queries, places.repeat_interleave(model.num_types, 0))
    spread, inside = model.space.background_at(places), model.space.contains(places)
    return background * spread.to(nearby)[:, None] + nearby.view_as(background) * inside[:, None]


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
    totals = rectified.accumulated(own, model.baseline, queries)
    if model.link:
        totals = totals + rectified.shortfall_before(own, model.baseline, queries)
    return totals[: len(times)] - totals[len(times) :][which]


def strengths(model: Composition, events: Events) -> Tensor | None:
    """``[N]``, each event's κ times the part of its response inside the region. None if all one."""
    if model.space is None:
        return _impacts(model, events)
    impacts, widths = _spread(model, events)
    return impacts * model.space.inside(model.space.coordinates(events), widths)


def _spread(model: Composition, events: Events) -> tuple[Tensor, Tensor]:
    """Each event's κ, and the width of its response in space."""
    assert model.space is not None
    marks = events.times if model.impact is None else model.impact.column(events)
    widths = model.space.widths(model.excess(marks))
    impacts = _impacts(model, events)
    return torch.ones_like(widths) if impacts is None else impacts, widths


def _impacts(model: Composition, events: Events) -> Tensor | None:
    """Each event's κ, times any weight that it has as a root."""
    roots = model.baseline.strengths(events)
    if model.impact is None:
        return roots
    impacts = model.impact(model.impact.column(events))
    return impacts if roots is None else impacts * roots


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
