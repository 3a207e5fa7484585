"""The sums in plain torch. These list their pairs in memory, and autograd differentiates them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.core.checks import require_memory
from torchhawkes.ops.formulas import lookup

# An event this many decay times back weighs under 1e-26 of a fresh one. The scans may skip it.
FORGOTTEN = 60.0


def exp_scan(times: Tensor, types: Tensor, offsets: Tensor, *inputs: Tensor) -> Tensor:
    strengths, senders, weights, decay = inputs
    weights = torch.einsum("irc,jrc->ijc", weights, senders) if senders.numel() else weights
    index = torch.arange(len(times), device=times.device)
    begins = offsets[torch.searchsorted(offsets, index, right=True) - 1]
    later, earlier = _pairs(times, times, begins, index, FORGOTTEN / decay.detach().min())
    lags = (times[later] - times[earlier]).to(weights.dtype)
    cells = (types[later], types[earlier])
    terms = weights[cells] * torch.exp(-decay.expand_as(weights)[cells] * lags[:, None])
    counts = (lags > 0) * (strengths[earlier] if len(strengths) else 1)
    return weights.new_zeros(len(times)).index_add(0, later, terms.sum(1) * counts)


def exp_scan_log_sum(
    times: Tensor,
    types: Tensor,
    offsets: Tensor,
    first_scored: Tensor,
    baseline: Tensor,
    weights: Tensor,
    decay: Tensor,
) -> Tensor:
    intensity = baseline[types] + exp_scan(
        times, types, offsets, times[:0], times[:0], weights, decay
    )
    return intensity[is_scored(len(times), offsets, first_scored)].log().sum()


def exp_log_likelihood(*inputs: Tensor) -> Tensor:
    times, types, offsets, first_scored, starts, ends, _, baseline, weights, decay = inputs
    logs = exp_scan_log_sum(times, types, offsets, first_scored, baseline, weights * decay, decay)
    index = torch.arange(len(times), device=times.device)
    sequences = torch.searchsorted(offsets, index, right=True) - 1
    lows, highs = (starts[sequences] - times).clamp(min=0), ends[sequences] - times
    rates = decay.expand(-1, len(weights), -1)[:, types]
    masses = (-rates * lows[:, None].to(rates)).exp() - (-rates * highs[:, None].to(rates)).exp()
    children = (weights.sum_to_size(len(decay), *weights.shape[1:])[:, types] * masses).sum()
    return logs - children - baseline.sum() * (ends - starts).sum().to(baseline)


def is_scored(num_events: int, offsets: Tensor, first_scored: Tensor) -> Tensor:
    """``[N]``, False for history."""
    index = torch.arange(num_events, device=offsets.device)
    return index >= first_scored[torch.searchsorted(offsets, index, right=True) - 1]


def exp_states(times: Tensor, types: Tensor, offsets: Tensor, *inputs: Tensor) -> Tensor:
    strengths, decay, at, rows, sequences, stops = inputs
    query, event = _pairs(times, at, offsets[sequences], stops, FORGOTTEN / decay.min())
    lags = (at[query] - times[event]).to(decay.dtype)[:, None]
    terms = (-decay[rows[query] % len(decay), types[event]] * lags).exp()
    terms = terms * strengths[event, None] if len(strengths) else terms
    states = decay.new_zeros(len(at), *decay.shape[1:])
    return states.index_put((query, types[event]), terms, accumulate=True)


def outer_sums(vectors: Tensor, order: Tensor, offsets: Tensor) -> Tensor:
    groups = vectors[order].tensor_split(offsets[1:-1].tolist())
    return torch.stack([own.T @ own for own in groups])


def edge_sum(
    levels: Tensor,
    weights: Tensor,
    decay: Tensor,
    pointers: Tensor,
    sources: Tensor,
    times: Tensor,
    types: Tensor,
    offsets: Tensor,
    stops: Tensor,
    order: Tensor,
    groups: Tensor,
) -> Tensor:
    counts = pointers.diff()[types]
    later = torch.repeat_interleave(counts)
    edge = (pointers[types + 1] - counts.cumsum(0))[later] + torch.arange(
        len(later), device=times.device
    )
    keys = types[order] * len(times) + order
    place = torch.searchsorted(keys, sources[edge] * len(times) + stops[later]) - 1
    begins = offsets[torch.searchsorted(offsets, later, right=True) - 1]
    found = (place >= groups[sources[edge]]) & (order[place] >= begins)
    later, edge, place = later[found], edge[found], place[found]
    lags = (times[later] - times[order[place]]).to(weights.dtype)
    terms = weights[edge] * levels[place] * (-decay * lags).exp()
    return weights.new_zeros(len(times)).index_add(0, later, terms)


def window_sum(
    formula: str,
    weights: Tensor,
    parameters: Tensor,
    by_event: Tensor,
    factor: str,
    spots: Tensor,
    query_spots: Tensor,
    knots: Tensor,
    times: Tensor,
    types: Tensor,
    offsets: Tensor,
    starts: Tensor,
    ends: Tensor,
    at: Tensor,
    rows: Tensor,
    sequences: Tensor,
    stops: Tensor,
    window: Tensor,
    by_source: bool,
) -> Tensor:
    query, event = _pairs(times, at, offsets[sequences], stops, window)
    lows, highs = (starts[sequences] - at).clamp(min=0), ends[sequences] - at
    lags, columns = at[query] - times[event], types[event]
    if len(knots):
        panels, lags = find_panels(knots, lags)
        columns = columns * (len(knots) - 1) + panels
    geometry = (lags, lows[query], highs[query])
    terms = _terms(formula, weights, parameters, *geometry, rows[query], columns)
    if factor and spots.shape[1] == 1:
        terms = terms * lookup(factor)(spots[event].to(weights.dtype), 0, 0, by_event)
    elif factor:
        squares = (query_spots[query] - spots[event]).square().sum(1) if len(spots) else 0 * lags
        terms = terms * lookup(factor)(squares.to(weights.dtype), 0, 0, by_event[event])[:, None]
    if by_source:
        parts = weights.new_zeros(len(at), *weights.shape[1:])
        return parts.index_put((query, columns), terms, accumulate=True)
    return weights.new_zeros(len(at)).index_add(0, query, terms.sum(1))


def sampled_sum(formula: str, weights: Tensor, parameters: Tensor, *pairs: Tensor) -> Tensor:
    return _terms(formula, weights, parameters, *pairs).sum(1)


def gap_scan(
    gaps: Tensor,
    types: Tensor,
    lengths: Tensor,
    baseline: Tensor,
    jumps: Tensor,
    decay: Tensor,
    squared: bool,
) -> tuple[Tensor, Tensor]:
    index = torch.arange(gaps.shape[1], device=gaps.device)
    is_gap, is_event = index <= lengths[:, None], index[:-1] < lengths[:, None]
    gaps, baseline = gaps.where(is_gap, 0).to(baseline), baseline.where(is_gap[..., None], 0)
    exponents = pad(decay.where(is_event[..., None], 0), (0, 0, 1, 0)) * gaps[..., None]
    jumps = pad(jumps.where(is_event[..., None, None], 0).to(baseline), (0, 0, 0, 0, 1, 0))
    states = linear_scan(jumps, (-exponents.roll(1, 1)[:, :, None]).exp())
    triggered = (states * mean_fade(exponents)[:, :, None]).sum(3)
    means = baseline + triggered
    if squared:
        pairs = mean_fade(exponents[..., None] + exponents[:, :, None])[:, :, None]
        products = (states[..., None] * pairs * states[..., None, :]).sum((3, 4))
        means = baseline * (means + triggered) + products
    heads = (index * (gaps > 0)).cummax(1).values[:, :-1]
    batch, types = torch.arange(len(gaps), device=gaps.device)[:, None], types.where(is_event, 0)
    visible = (states[batch, heads, types] * (-exponents[batch, heads]).exp()).sum(2)
    return (baseline[batch, index[:-1], types] + visible) * is_event, gaps * means.sum(2)


def linear_scan(inputs: Tensor, factors: Tensor, is_reversed: bool = False) -> Tensor:
    """By doubling. After the first two dimensions, ``factors`` may broadcast."""
    step = 1
    while step < inputs.shape[1]:
        shift = (0, 0) * (inputs.ndim - 2) + ((-step, step) if is_reversed else (step, -step))
        inputs, factors = inputs + factors * pad(inputs, shift), factors * pad(factors, shift)
        step *= 2
    return inputs


def mean_fade(exponents: Tensor) -> Tensor:
    """The mean of exp(-u) from zero to each of ``exponents``."""
    small, large = exponents.clamp(max=1e-3), exponents.clamp(min=1e-3)
    series = 1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5)))
    return torch.where(exponents < 1e-3, series, -(-large).expm1() / large)


def find_panels(knots: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
    """The panel ``(knots[b], knots[b + 1]]`` of each lag, and its place in it, from -1 to 1."""
    panels = (torch.searchsorted(knots, lags.contiguous()) - 1).clamp(0, len(knots) - 2)
    return panels, (2 * (lags - knots[panels]) / knots.diff()[panels] - 1).clamp(-1, 1)


def _pairs(
    times: Tensor, at: Tensor, begins: Tensor, stops: Tensor, window: Tensor
) -> tuple[Tensor, Tensor]:
    """Each query with each event in ``[begin, stop)`` that is at most ``window`` before it."""
    low, high = begins, stops
    for _ in range(len(times).bit_length()):  # bisect for the first event within the window
        middle = (low + high) // 2
        too_old = (low < high) & (at - times[middle.clamp(max=len(times) - 1)] > window)
        low, high = torch.where(too_old, middle + 1, low), torch.where(too_old, high, middle)
    counts = (stops - low).clamp(min=0)
    require_memory("The reference backend", 200 * int(counts.sum()), "Unset TORCHHAWKES_BACKEND.")
    query = torch.repeat_interleave(counts)
    return query, (stops - counts.cumsum(0))[query] + torch.arange(len(query), device=at.device)


def _terms(formula: str, weights: Tensor, parameters: Tensor, *pairs: Tensor) -> Tensor:
    """``[Q, C]``, each pair's term in each channel."""
    *geometry, rows, sources = pairs
    lags, lows, highs = (x.to(weights.dtype)[:, None] for x in geometry)
    chosen = parameters.expand(*weights.shape, -1)[rows, sources]
    return weights[rows, sources] * lookup(formula)(lags, lows, highs, chosen)
