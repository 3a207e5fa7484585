"""Candidate components' responses at a sample of the events."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Role
from torchhawkes.data import Events
from torchhawkes.kernels import Parametric, forms
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response

SAMPLE_SIZE = 20_000


MAX_PAIRS = 16  # for each event. A wider candidate is summed as steps.
SHARES = (*np.linspace(0, 0.9, 13), 0.95, 0.98, 0.995, 0.9999)  # of the mass, at the steps' edges
Array = NDArray[np.float64]


def sample(events: Events, num_types: int) -> Events:
    """About `SAMPLE_SIZE` events and at most as much history, on the CPU. Rare types are merged."""
    is_all = len(events) <= SAMPLE_SIZE and events.num_types == events.num_sequences == 1
    if is_all and events.device.type == "cpu" and not events.marks:
        return events
    ranks, count = (-events.counts).argsort(stable=True).argsort().clamp(max=num_types - 1), 1
    if events.num_sequences > 1:
        scored = (events.offsets[1:] - events.first_scored + 1) * (events.ends > events.starts)
        order = scored.argsort(descending=True, stable=True)
        count = max(1, int((scored[order].cumsum(0) <= SAMPLE_SIZE).sum()))
        events = events.select(order[:count])
    events = _first_part(events) if events.device.type != "cpu" else events
    times, offsets, firsts, ends = (
        x.numpy() for x in (events.times, events.offsets, events.first_scored, events.ends)
    )
    stops = offsets[1:]
    if count == 1 and (last := firsts[0] + SAMPLE_SIZE) < len(times) and times[last] > events.start:
        ends = times[last : last + 1].copy()
        stops = times.searchsorted(ends, "right")
    lengths = stops - np.maximum(firsts - SAMPLE_SIZE // count, offsets[:-1])
    kept = np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)
    columns = {"times": times[kept], "offsets": np.append(0, lengths.cumsum()), "ends": ends}
    columns["types"] = as_numpy(ranks)[events.types.numpy()[kept]]
    own = {name: torch.from_numpy(column) for name, column in columns.items()}
    return events.replace(**own, marks={}, type_names=events.type_names[:num_types])


def _first_part(events: Events) -> Events:
    """On the CPU, and of one long sequence only as much as `sample` can take."""
    begin, stop, times = 0, len(events), events.times
    if events.num_sequences == 1 and len(events) > SAMPLE_SIZE:
        first = events.first_scored
        last = times[(first + SAMPLE_SIZE).clamp(max=stop - 1)]
        after = torch.searchsorted(times, last, right=True).where(last > events.starts, stop)
        begin, stop = torch.cat([(first - SAMPLE_SIZE).clamp(min=0), after]).tolist()
    offsets, kept = (events.offsets - begin).clamp(0, stop - begin), slice(begin, stop)
    columns = {"times": times[kept], "starts": events.starts, "ends": events.ends}
    columns |= {"types": events.types[kept], "offsets": offsets}
    read = torch.cat([own.double() for own in columns.values()]).cpu()  # in one wait
    parts = read.split([len(own) for own in columns.values()])
    found = {n: x.to(own.dtype) for (n, own), x in zip(columns.items(), parts, strict=True)}
    return events.replace(**found, marks={})


def rough_response(
    owner: Parametric, shape: tuple[float, ...], weights: Tensor, events: Events
) -> Response | None:
    """One component's, roughly. None if the shape is outside its family's range."""
    try:
        single = response(owner.like(*shape), weights, events)
    except ValueError:
        return None
    if not single.is_linear_in_time:  # the far tail holds most pairs, and decides nothing
        knots = single.kernel.knots(np.inf)
        single.window = knots[min(int((single.kernel.cdf(knots) < 0.999).sum()), len(knots) - 1)]
    return single


def profiles(
    owner: Parametric, shapes: list[tuple[float, ...]], events: Events, exact: bool = False
) -> Array:
    """``[len(shapes), scored]``, each shape's response at the events, over its mean in time.

    Args:
        exact: Never sum a wide one as steps, which are close enough to rank candidates.
    """
    from torchhawkes.ops.cpu.profiles import fading
    from torchhawkes.ops.cpu.runtime import array

    columns = (events.times, events.offsets, events.first_scored, events.starts, events.ends)
    data = tuple(map(array, columns))
    if owner.parts()[0].role is Role.DECAY and owner.is_built_in:
        values, masses = fading(data, np.ravel(shapes))
    elif not exact and len(shapes) > 1 and _is_expanded(owner, events):
        values, masses = _expanded(owner, shapes, events, data)
    else:
        values, masses = map(
            np.array, zip(*(_one(owner, x, events, data, exact) for x in shapes), strict=True)
        )
    if events.num_scored < len(events):
        values = values.compress(events.scored.numpy(), 1)
    is_seen = masses > 1e-9 * events.num_scored
    values *= np.divide(events.duration, masses, out=np.zeros_like(masses), where=is_seen)[:, None]
    return values


def _is_expanded(owner: Parametric, events: Events) -> bool:
    is_endless = (owner.last_lag() or np.inf) >= events.span
    return owner.is_built_in and owner.offers("expansion") and is_endless


def _expanded(
    owner: Parametric, shapes: list[tuple[float, ...]], events: Events, data: Any
) -> tuple[Array, Array]:
    """As `fading`. All candidates are sums of the same exponentials, so one scan serves them."""
    from torchhawkes.ops.cpu.profiles import fading

    decays, shares = owner.like(*zip(*shapes, strict=True)).expansion(events.span)  # type: ignore[misc]
    values, masses = fading(data, as_numpy(decays))
    shares = (shares[0, 0] / decays).double()
    return as_numpy(shares @ torch.from_numpy(values)).clip(min=0), as_numpy(shares) @ masses


def _one(
    owner: Parametric, shape: tuple[float, ...], events: Events, data: Any, exact: bool
) -> tuple[Array, float]:
    """The response at all events, and its mass within the windows."""
    from torchhawkes.ops.cpu.profiles import fading, stepped

    one = torch.ones(1, 1, 1, dtype=torch.float64)
    if (single := rough_response(owner, shape, one, events)) is None:
        return np.zeros(len(events)), 0.0
    if (decays := single.kernel.decays()) is not None:
        values, masses = fading(data, as_numpy(decays).ravel())
        return values[0], masses[0]
    if exact or single.window * len(events) < MAX_PAIRS * events.duration:
        return as_numpy(single.at_events()), single.integral(one[0, 0]).item()
    knots = forms.subdivided(single.kernel.knots(events.span))
    cdf, lags = np.maximum.accumulate(as_numpy(single.kernel.cdf(knots))[:, 0]), as_numpy(knots)
    edges = np.unique(np.interp(np.maximum(SHARES, 1e-4) * cdf[-1], cdf, lags))
    return stepped(data, edges, np.interp(edges, lags, cdf))
