"""NPOLE's sums over a batch of events by the fused ops, for a model on a GPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.ops import formula
from torchhawkes.trainers.online.compiled import CLOCK, ELAPSED, FIRST

LEAST_BATCH = 2000  # events. Fewer would not pay for their launches.


def gather(
    device: torch.device,
    begin: int,
    end: int,
    stream: tuple,
    model: tuple,
    sums: tuple,
    cursor: Any,
) -> None:
    """As `ops.cpu.stream.gather`, for exact integrals and no space."""
    first, now = int(cursor[FIRST]), stream[0][end - 1]
    times, types, layers, _, _, counted = (
        torch.from_numpy(own[first:end]).to(device) for own in stream
    )
    baseline, table, floors, lags = (torch.from_numpy(own).to(device) for own in model[:4])
    blank = Events([], end=0.0, num_types=len(baseline)).to(device)
    events = blank.replace(times=times, types=types, offsets=types.new_tensor([0, len(types)]))
    new = slice(begin - first, None)
    queries = ops.Queries.at(events, times[new], types[new], torch.zeros_like(types[new]))

    with torch.enable_grad():
        intensity = baseline.requires_grad_()[queries.rows]
        for own, strengths in zip(table.requires_grad_().unbind(3), layers.T, strict=True):
            lines = torch.stack([own[..., 1:] + own[..., :-1], own.diff()], 3).flatten(1, 2) / 2
            terms = ops.Terms(line, lines.new_ones(*lines.shape[:2], 1), lines[:, :, None], lags)
            sources = ops.Sources.scaled(strengths)
            intensity = intensity + ops.window_sum(terms, events, queries, lags[-1], sources)
        floored = intensity.detach().maximum(floors[queries.rows])
        derivs = torch.autograd.grad(intensity, (baseline, table), 1 / floored)

    ages = (now - times).clamp(max=lags[-1])
    later, earlier = (
        _exposures(lags, own, types, layers, len(baseline)) for own in (ages, counted)
    )
    oldest = torch.searchsorted(times, queries.times - lags[-1])
    neighbours = (torch.arange(begin - first, end - first, device=device) - oldest).sum()
    totals = pad(torch.stack([floored.log().sum(), neighbours.double()]), (1, 0))
    found = as_numpy(torch.cat([own.flatten() for own in (*derivs, later - earlier, totals)]))
    for total, part in zip(sums, np.split(found, np.cumsum([x.size for x in sums])), strict=False):
        total += part.reshape(total.shape)
    sums[3][ELAPSED] += now - cursor[CLOCK]
    lapsed = now - stream[0][first:end]
    stream[5][first:end] = lapsed.clip(max=model[3][-1])
    cursor[FIRST], cursor[CLOCK] = first + np.count_nonzero(lapsed > model[3][-1]), now


def _exposures(lags: Tensor, ages: Tensor, types: Tensor, layers: Tensor, count: int) -> Tensor:
    """``[D, M, B]``, the integral of each hat up to each event's age, summed by type."""
    panels, places = ops.reference.find_panels(lags, ages.minimum(lags[-1]))
    shares, widths = (places + 1) / 2, lags.diff()[:, None]
    parts = torch.stack([torch.ones_like(shares), shares, shares**2 / 2], 1)
    sums = layers.new_zeros(count * len(widths), 3, layers.shape[1])
    sums.index_add_(0, types * len(widths) + panels, parts[..., None] * layers[:, None])
    within, linear, square = sums.unflatten(0, (count, -1)).unbind(2)
    halves = (within.flip(1).cumsum(1).flip(1) - within) / 2  # of the events that are past a panel
    falling, rising = (halves + linear - square) * widths, (halves + square) * widths
    return pad(falling, (0, 0, 0, 1)) + pad(rising, (0, 0, 1, 0))


@formula
def line(lag: Any, low: Any, high: Any, p: Any) -> Any:
    return p[0] + p[1] * lag
