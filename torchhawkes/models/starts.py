"""Starting values from the data's own scales.

Shapes have local optima, so they are chosen among many cheap candidates: the types are pooled,
and components are added one at a time, each the one that raises the likelihood most.
"""

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.adjacency import Dense
from torchhawkes.models.baselines import Constant
from torchhawkes.models.scanned import response

SAMPLE_SIZE = 20_000
SHARES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


@torch.no_grad()
def initialize(kernel: Kernel, baseline: Constant, adjacency: Dense, events: Events) -> None:
    """Set the values that were left out, and the size of a step in every parameter."""
    weights = adjacency.values
    shares = torch.full((kernel.components,), 0.5 / kernel.components, dtype=torch.float64)
    shape = kernel.shape
    if not all(part.is_set for part in kernel.parts()):
        guesses, shares = _choose_components(kernel, _pooled_sample(events))
        shape = tuple(
            value if part.is_set else guess.to(value).expand_as(value)
            for part, value, guess in zip(kernel.parts(), shape, guesses, strict=True)
        )
    for part, value, step in zip(kernel.parts(), shape, kernel.step_sizes(shape), strict=True):
        part.start(value, step)
    # Half an event keeps the scales of a type that never occurs positive.
    rates = (events.counts.double().clamp(min=0.5) / events.duration).to(weights)
    baseline.start(rates, 1 - shares.sum().item())
    adjacency.start(rates, shares.to(weights))


def _pooled_sample(events: Events) -> Events:
    """About `SAMPLE_SIZE` events and at most as much history, as one type, on the CPU."""
    scored = (events.offsets[1:] - events.first_scored + 1) * (events.ends > events.starts)
    order = scored.argsort(descending=True, stable=True)
    count = max(1, int((scored[order].cumsum(0) <= SAMPLE_SIZE).sum()))
    if events.num_sequences > 1:
        events = events.select(order[:count])
    if events.num_scored > SAMPLE_SIZE:
        first = int(events.first_scored[0])
        end = events.times[min(first + SAMPLE_SIZE, len(events) - 1)].item()
        events = events.window(events.start, end if end > events.start else events.end)
    events = events.to("cpu")
    oldest = (events.first_scored - SAMPLE_SIZE // count).maximum(events.offsets[:-1])
    times = events.times[torch.arange(len(events)) >= events.per_event(oldest)]
    offsets = torch.nn.functional.pad((events.offsets[1:] - oldest).cumsum(0), (1, 0))
    types = torch.zeros(len(times), dtype=torch.int64)
    return events.replace(times=times, types=types, marks={}, offsets=offsets, type_names=["0"])


def _choose_components(kernel: Kernel, events: Events) -> tuple[Tensor, Tensor]:
    """Shapes ``[P, K]`` in ascending order, and the share of events that each triggers, ``[K]``."""
    candidates = kernel.candidates(events)
    profiles = torch.stack([_profile(type(kernel), shape, events) for shape in candidates])
    shares = torch.tensor(SHARES, dtype=torch.float64)
    density = torch.ones(events.num_scored, dtype=torch.float64)
    chosen: dict[int, float] = {}
    for _ in range(min(kernel.components, len(candidates))):
        gains = torch.stack([density.lerp(profiles, share).log().sum(1) for share in SHARES], 1)
        gains[list(chosen)] = -torch.inf
        best, step = divmod(int(gains.argmax()), len(shares))
        density = density.lerp(profiles[best], SHARES[step])
        chosen = {index: share * (1 - SHARES[step]) for index, share in chosen.items()}
        chosen[best] = SHARES[step]
    picked = sorted((candidates[index], share) for index, share in chosen.items())
    # With more components than candidates, further ones are stretched copies.
    for extra in range(kernel.components - len(picked)):
        picked.append((tuple(1.5 * value for value in picked[extra][0]), 0.0))
    shapes = torch.tensor([shape for shape, _ in picked], dtype=torch.float64)
    shares = torch.tensor([share for _, share in picked], dtype=torch.float64)
    shares = shares.clamp(min=0.1 / kernel.components)
    return shapes.T, shares * (0.9 / shares.sum()).clamp(max=1)


def _profile(family: type, shape: tuple[float, ...], events: Events) -> Tensor:
    """One component's response at the scored events, over its mean in time."""
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    component = response(family(*shape), one)
    mean = component.integral(events, one[0, 0]) / events.duration
    values = component.at_events(events)[events.scored]
    return values / mean if mean > 1e-9 * events.num_scored / events.duration else values * 0
