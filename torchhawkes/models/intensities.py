"""A model's parts put together: its intensity, the integral of that, and the likelihood."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.models.adjacency.structured import Structured
from torchhawkes.models.baselines import Constant
from torchhawkes.models.responses import rectified, window
from torchhawkes.models.responses.network import NetworkResponse
from torchhawkes.models.responses.window import Response, every_type
from torchhawkes.models.space import rkhs
from torchhawkes.models.surfaces import LayeredResponse
from torchhawkes.ops import Queries, Sources

if TYPE_CHECKING:
    from torchhawkes.models.hawkes import Hawkes


def log_likelihood(model: "Hawkes", events: Events, floor: float = 0.0) -> Tensor:
    """See `Hawkes.log_likelihood`.

    Args:
        floor: With a link, the logarithm goes on as a parabola below this intensity, so that an
            optimiser that has made an event impossible is led back.
    """
    own = response(model, events)
    if model.link is None:
        return log_sum(model, own) - integral(model, own)
    baseline = model.baseline
    intensity = baseline.steps(events).at_events(baseline.levels()) + own.at_events()
    below = (intensity / floor - 1).clamp(max=0) * events.scored if floor else 0 * intensity
    logs = window.log_sum(events, intensity.clamp(min=floor)) + (below - below.square() / 2).sum()
    return logs - integral(model, own) - rectified.shortfall(own, baseline).to(logs)


def response(model: "Hawkes", events: Events) -> Response:
    """`Hawkes.response`, but with no D × D array if the model's parts allow that."""
    if model.surface is not None:
        return LayeredResponse(model.kernel, model.adjacency.values, events, model.surface)
    is_plain = model.space is None and not model.kernel.per_pair
    if is_plain and isinstance(model.adjacency, Structured):
        return NetworkResponse(model.kernel, model.adjacency, events, strengths(model, events))
    return model.response(events)


def log_sum(model: "Hawkes", own: Response) -> Tensor:
    """Σ log λ over the scored events, for a model with no link."""
    if isinstance(model.baseline, Constant) and model.space is None:
        return own.log_sum(model.baseline.rate)
    background, triggered = at_events(model, own)
    return window.log_sum(own.events, background + triggered)


def integral(model: "Hawkes", own: Response) -> Tensor:
    """Σ_i ∫ λ_i over the windows, before any link."""
    baseline, triggered = model.baseline, own.integral(own.weights.new_ones(model.num_types))
    if isinstance(baseline, Constant):
        return baseline.rate.sum() * own.events.duration + triggered
    return baseline.steps(own.events).integral(baseline.levels()) + triggered


def at_events(model: "Hawkes", own: Response) -> tuple[Tensor, Tensor]:
    """``[N]`` each: the baseline at each event and what was triggered, per area with space."""
    events, levels = own.events, model.baseline.levels()
    background = model.baseline.steps(events).at_events(levels)
    if model.space is None:
        return background, own.at_events()
    places = model.space.coordinates(events)
    nearby = _per_area(model, own, Queries.of(events), places)
    return background * model.space.background_at(places).to(levels), nearby


def at_pairs(model: "Hawkes", own: Response, later: Tensor, earlier: Tensor) -> Tensor:
    """``[Q]``, what each earlier event adds to `at_events` at its strictly later one."""
    if model.space is None:
        values = own.at_pairs(later, earlier)
        return values if own.strengths is None else values * own.strengths[earlier]
    spots = model.space.project(model.space.coordinates(own.events))
    squares = (spots[later] - spots[earlier]).square().sum(1).to(own.weights)
    terms = [
        part.at_pairs(later, earlier) * sources.formula(squares, 0, 0, sources.parameters[earlier])
        for part, sources in _spatial_parts(model, own)
    ]
    return sum(terms[1:], terms[0])


def at_times(model: "Hawkes", events: Events, times: Tensor, places: Tensor | None) -> Tensor:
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


def compensator(model: "Hawkes", events: Events) -> Tensor:
    """See `Hawkes.compensator`."""
    times = events.times.maximum(events.per_event(events.starts))
    return since_start(model, events, times, events.types, events.sequence_ids)


def expected_counts(model: "Hawkes", events: Events) -> Tensor:
    """See `Hawkes.expected_counts`."""
    ends = every_type(events, events.ends, torch.arange(events.num_sequences, device=events.device))
    return since_start(model, events, *ends[:3]).view(-1, model.num_types)


def since_start(
    model: "Hawkes", events: Events, times: Tensor, rows: Tensor, sequences: Tensor
) -> Tensor:
    """``[Q]``, ∫ λ of the types ``rows``, from their windows' starts to ``times``."""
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
    return (totals[: len(times)] - totals[len(times) :][which]).to(own.weights.dtype)


def strengths(model: "Hawkes", events: Events) -> Tensor | None:
    """``[N]``, each event's κ times the part of its response inside the region. None if all one."""
    if model.space is None:
        return None if model.impact is None else model.impact(model.impact.column(events))
    impacts, widths = _spread(model, events)
    return impacts * model.space.inside(model.space.coordinates(events), widths)


def _spread(model: "Hawkes", events: Events) -> tuple[Tensor, Tensor]:
    """Each event's κ, and the width of its response in space."""
    assert model.space is not None
    marks = events.times if model.impact is None else model.impact.column(events)
    widths = model.space.widths(model.excess(marks))
    return torch.ones_like(widths) if model.impact is None else model.impact(marks), widths


def _per_area(model: "Hawkes", own: Response, queries: Queries, places: Tensor) -> Tensor:
    """``[Q]``, the triggered intensity per area. Distances rule out the scans."""
    assert model.space is not None
    spots, asked = (model.space.project(x) for x in (model.space.coordinates(own.events), places))
    terms = [
        part.window_sum(part.density(), queries, sources._replace(spots=spots, query_spots=asked))
        for part, sources in _spatial_parts(model, own)
    ]
    return sum(terms[1:], terms[0])


def _spatial_parts(model: "Hawkes", own: Response) -> list[tuple[Response, Sources]]:
    """Responses in time, each with its density in space."""
    assert model.space is not None
    if isinstance(model.space, rkhs.RKHS) and isinstance(own, LayeredResponse):
        return list(
            zip(own.parts, model.space.rings(own.events.times.to(own.weights)), strict=True)
        )
    return [(own, model.space.sources(*_spread(model, own.events)))]
