"""A model's parts put together: its intensity, the integral of that, and the likelihood."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.models import rectified
from torchhawkes.models.baselines import Constant
from torchhawkes.models.responses import Response, every_type, log_sum
from torchhawkes.ops import Queries

if TYPE_CHECKING:
    from torchhawkes.models.hawkes import Hawkes


def log_likelihood(model: "Hawkes", events: Events, floor: float = 0.0) -> Tensor:
    """See `Hawkes.log_likelihood`.

    Args:
        floor: With a link, the logarithm goes on as a parabola below this intensity, so that an
            optimiser that has made an event impossible is led back.
    """
    response, baseline = model.response(events), model.baseline
    triggered = response.integral(response.weights.new_ones(model.num_types))
    if isinstance(baseline, Constant) and model.space is None and model.link is None:
        return response.log_sum(baseline.rate) - baseline.rate.sum() * events.duration - triggered
    steps, levels = baseline.steps(events), baseline.levels()
    background, integral = steps.at_events(levels), steps.integral(levels) + triggered
    if model.space is not None:
        places = model.space.coordinates(events)
        nearby = _per_area(model, response, Queries.of(events), places)
        return (
            log_sum(events, background * model.space.background_at(places).to(levels) + nearby)
            - integral
        )
    intensity = background + response.at_events()
    if model.link is None:
        return log_sum(events, intensity) - integral
    integral = integral + rectified.shortfall(response, baseline).to(integral)
    below = (intensity / floor - 1).clamp(max=0) * events.scored if floor else 0 * intensity
    return (
        log_sum(events, intensity.clamp(min=floor)) + (below - below.square() / 2).sum() - integral
    )


def at_times(model: "Hawkes", events: Events, times: Tensor, places: Tensor | None) -> Tensor:
    """``[len(times), D]``, λ in the one sequence of ``events``."""
    if len(times) and times.max() > events.end:  # a power law's sums hold within the window only
        events = events.replace(ends=times.max()[None])
    response, background = model.response(events), model.baseline.at(times)
    queries = every_type(events, times, torch.zeros_like(times, dtype=torch.int64))
    if model.space is None or places is None:
        intensity = background + response.at(queries).view_as(background)
        return intensity.clamp(min=0) if model.link else intensity
    nearby = _per_area(model, response, queries, places.repeat_interleave(model.num_types, 0))
    spread, inside = model.space.background_at(places), model.space.contains(places)
    return background * spread.to(nearby)[:, None] + nearby.view_as(background) * inside[:, None]


def compensator(model: "Hawkes", events: Events) -> Tensor:
    """See `Hawkes.compensator`."""
    times = events.times.maximum(events.per_event(events.starts))
    return _since_start(model, events, times, events.types, events.sequence_ids)


def expected_counts(model: "Hawkes", events: Events) -> Tensor:
    """See `Hawkes.expected_counts`."""
    ends = every_type(events, events.ends, torch.arange(events.num_sequences, device=events.device))
    return _since_start(model, events, *ends[:3]).view(-1, model.num_types)


def _since_start(
    model: "Hawkes", events: Events, times: Tensor, rows: Tensor, sequences: Tensor
) -> Tensor:
    # Each type's integral at its window's start is asked for once, however many times it has.
    cells, which = (sequences * model.num_types + rows).unique(return_inverse=True)
    owners, response = cells // model.num_types, model.response(events)
    starts = (events.starts[owners], cells % model.num_types, owners)
    queries = Queries.at(
        events, *map(torch.cat, zip((times, rows, sequences), starts, strict=True))
    )
    totals = rectified.accumulated(response, model.baseline, queries)
    if model.link:
        totals = totals + rectified.shortfall_before(response, model.baseline, queries)
    return (totals[: len(times)] - totals[len(times) :][which]).to(response.weights.dtype)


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


def _per_area(model: "Hawkes", response: Response, queries: Queries, places: Tensor) -> Tensor:
    """``[Q]``, the triggered intensity per area. Distances rule out the scans."""
    assert model.space is not None
    space, events = model.space, response.events
    spots = space.project(space.coordinates(events))
    sources = space.sources(*_spread(model, events))
    sources = sources._replace(spots=spots, query_spots=space.project(places))
    return response.window_sum(response.density(), queries, sources)
