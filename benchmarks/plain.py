"""The neural layer's likelihood in plain torch, as fast as we could write it in three ways.

They take every parameter per event. To their advantage, they handle no padding and no ties.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def by_steps(times: Tensor, types: Tensor, *rates: Tensor) -> Tensor:
    """A Python loop over the events, with one op in each turn."""
    _, jumps, _ = rates
    exponents = _exponents(times, rates)
    state, states = torch.zeros_like(jumps[:, 0]), []
    fades = (-pad(exponents, (0, 0, 1, 0))).exp()[:, :, None]
    for jump, fade in zip(jumps.unbind(1), fades.unbind(1), strict=True):
        state = torch.addcmul(jump, state, fade)
        states.append(state)
    return _from_states(times, types, rates, exponents, torch.stack(states, 1))


def by_chunks(times: Tensor, types: Tensor, *rates: Tensor, size: int = 16) -> Tensor:
    """Pairs within each chunk, and a loop over the chunks. It never forms the states."""
    _, jumps, decay = rates
    batch, length, num_types, count = jumps.shape
    exponents = _exponents(times, rates)
    ages = pad(exponents, (0, 0, 1, 0)).view(batch, -1, size, count).cumsum(2)
    chunks, totals = jumps.view(batch, -1, size, num_types, count), jumps.sum(2).view_as(ages)
    within = torch.ones(size, size, device=types.device).tril()[..., None]
    fades = ((ages[:, :, None] - ages[:, :, :, None]) * within).exp() * within  # [later, earlier]
    own = (chunks * fades[:, :, -1, :, None]).sum(2)
    carried = [torch.zeros_like(own[:, 0])]
    for part, fade in zip(own.unbind(1), (-ages[:, :, -1:]).exp().unbind(1), strict=True):
        carried.append(torch.addcmul(part, carried[-1], fade))
    before, reach = torch.stack(carried[:-1], 1), (-ages).exp()
    wanted = types.roll(-1, 1).view(batch, -1, size)
    rows = torch.arange(batch * length // size, device=types.device).view(batch, -1, 1)
    picked = chunks.flatten(0, 1)[rows[..., None], torch.arange(size).to(rows), wanted[..., None]]
    seen = (picked * fades).sum(3) + before.flatten(0, 1)[rows, wanted] * reach
    totals = (totals[:, :, None] * fades).sum(3) + before.sum(2, keepdim=True) * reach
    return _finish(times, types, rates, exponents, seen.view_as(decay), totals.view_as(decay))


def by_strides(times: Tensor, types: Tensor, *rates: Tensor, size: int = 32) -> Tensor:
    """A loop over the places in a chunk, for all chunks at once; then one over the chunks."""
    _, jumps, decay = rates
    batch, _, num_types, count = jumps.shape
    exponents = _exponents(times, rates)
    steps = pad(exponents, (0, 0, 1, 0)).view(batch, -1, size, 1, count)
    chunks = jumps.view(batch, -1, size, num_types, count)
    wanted = types.roll(-1, 1).view(batch, -1, size, 1).expand(-1, -1, -1, count)
    state, seen, totals = torch.zeros_like(chunks[:, :, 0]), [], []
    for n, (jump, fade) in enumerate(zip(chunks.unbind(2), (-steps).exp().unbind(2), strict=True)):
        state = torch.addcmul(jump, state, fade)
        seen.append(state.gather(2, wanted[:, :, n, None]))
        totals.append(state.sum(2, keepdim=True))
    reach, carried = (-steps[:, :, :, 0].cumsum(2)).exp(), [torch.zeros_like(state[:, 0])]
    for part, fade in zip(state.unbind(1), reach[:, :, -1:].unbind(1), strict=True):
        carried.append(torch.addcmul(part, carried[-1], fade))
    before = torch.stack(carried[:-1], 1)
    all_seen = torch.cat(seen, 2) + before.gather(2, wanted) * reach
    all_totals = torch.cat(totals, 2) + before.sum(2, keepdim=True) * reach
    return _finish(
        times, types, rates, exponents, all_seen.view_as(decay), all_totals.view_as(decay)
    )


def _exponents(times: Tensor, rates: tuple[Tensor, ...]) -> Tensor:
    return rates[2][:, :-1] * times.diff().to(rates[2].dtype)[..., None]


def _from_states(
    times: Tensor, types: Tensor, rates: tuple[Tensor, ...], exponents: Tensor, states: Tensor
) -> Tensor:
    wanted = types.roll(-1, 1)[..., None, None].expand(-1, -1, 1, states.shape[3])
    return _finish(times, types, rates, exponents, states.gather(2, wanted)[:, :, 0], states.sum(2))


def _finish(
    times: Tensor,
    types: Tensor,
    rates: tuple[Tensor, ...],
    exponents: Tensor,
    seen: Tensor,
    totals: Tensor,
) -> Tensor:
    """From the state just after each event: that of the next event's type, and that of all."""
    baseline, decay = rates[0][:, :-1], rates[2][:, :-1]
    triggered = pad((seen[:, :-1] * (-exponents).exp()).sum(2), (1, 0))
    intensities = baseline.gather(2, types[..., None])[..., 0] + triggered
    background = (baseline.sum(2) * pad(times, (1, 0)).diff().to(baseline.dtype)).sum(1)
    faded = (totals[:, :-1] * (-exponents).expm1() / decay).sum((1, 2))
    return intensities.log().sum(1) - background + faded
