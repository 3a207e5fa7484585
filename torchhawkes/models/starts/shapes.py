"""Starting shapes for a kernel's components.

Shapes have local optima, so they are chosen among many cheap candidates: the types are pooled,
and components are added one at a time, each the one that raises the likelihood most. Where that
is not enough, each is then moved in turn to where it best completes the others. Inhibition would
cancel in the pool, so with a link the types stay apart and a score test ranks the candidates.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels import Exponential, Gaussian, Kernel, Parametric, forms
from torchhawkes.kernels.lags import Hints
from torchhawkes.models.responses.picking import response
from torchhawkes.models.responses.window import Response
from torchhawkes.optim.compass import compass
from torchhawkes.parameters import Role, searched

SAMPLE_SIZE = 20_000
SHARES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
MAX_POLISHED = 8  # components
MAX_SIGNED_TYPES = 8
MOST_ALIKE = 0.7  # the correlation between two signed components at the start


class Component(NamedTuple):
    owner: Parametric
    shape: tuple[float, ...]
    profile: Tensor  # its response at the scored events, over its mean in time


Choice = tuple[list[tuple[Component, float]], float]


def choose(families: list[Parametric], events: Events, signed: bool) -> Choice:
    """Components with the share of events that each triggers, and how much they explain."""
    if signed:
        return _by_score(families, _sample(events, MAX_SIGNED_TYPES))
    return _by_likelihood(families, _sample(events, 1))


def _sample(events: Events, num_types: int) -> Events:
    """About `SAMPLE_SIZE` events and at most as much history, on the CPU. Rare types are merged."""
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
    keep = torch.arange(len(events)) >= events.per_event(oldest)
    offsets = torch.nn.functional.pad((events.offsets[1:] - oldest).cumsum(0), (1, 0))
    types = (
        (-events.counts).argsort(stable=True).argsort().clamp(max=num_types - 1)[events.types[keep]]
    )
    names = events.type_names[:num_types]
    return events.replace(
        times=events.times[keep], types=types, marks={}, offsets=offsets, type_names=names
    )


def memory(events: Events, signed: bool) -> float:
    """A lag by which nearly all the triggering is over, by the better of two simple mixtures."""
    fits = [choose([kind(components=3)], events, signed) for kind in (Exponential, Gaussian)]
    chosen = max(fits, key=lambda fit: fit[1])[0]
    least = 0.1 * max(share for _, share in chosen)
    kept = [part.shape for part, share in chosen if share >= least]
    ends = [own[0] + 3 * own[1] if len(own) > 1 else 4 / own[0] for own in kept]
    return min(max(ends), events.span)


def _by_score(families: list[Parametric], events: Events) -> Choice:
    """The candidates whose weights, of either sign, a Poisson process would most like to have."""
    hints = Hints(events, signed=True)
    rates = events.counts.double().clamp(min=0.5) / events.duration
    pulls, scored = events.scored / rates[events.types], []
    for owner in families:
        for shape in _candidates(owner, hints):
            weights = torch.zeros(events.num_types, events.num_types, 1, dtype=torch.float64)
            with torch.enable_grad():
                if (single := _response(owner, shape, weights.requires_grad_(), events)) is None:
                    continue
                gain = single.at_events() @ pulls - single.integral(torch.ones_like(rates))
                slopes = torch.autograd.grad(gain, weights)[0][..., 0]
            variances = (
                _alike(single.kernel, single.kernel) * events.duration * rates / rates[:, None]
            )
            scored.append(((slopes.square() / variances).sum().item(), owner, shape, single.kernel))
    kernels: list[Kernel] = []
    chosen: list[tuple[Component, float]] = []
    for score, owner, shape, kernel in sorted(scored, key=lambda entry: -entry[0]):
        has_room = sum(part.owner is owner for part, _ in chosen) < owner.components
        is_first = all(part.owner is not owner for part, _ in chosen)
        if has_room and (
            is_first
            or all(
                _alike(kernel, other) ** 2
                < MOST_ALIKE**2 * _alike(kernel, kernel) * _alike(other, other)
                for other in kernels
            )
        ):
            chosen.append((Component(owner, shape, rates[:0]), score))
            kernels.append(kernel)
    total = sum(score for _, score in chosen)
    return [(part, 0.1 * score / (total or 1)) for part, score in chosen], total


def _alike(first: Kernel, second: Kernel) -> float:
    """∫ of the product of two densities."""
    knots = torch.cat([first.knots(np.inf), second.knots(np.inf)]).unique()
    products = (first.density(forms.nodes(knots)) * second.density(forms.nodes(knots)))[..., 0]
    return (knots.diff() @ products @ knots.new_tensor(forms.NODE_WEIGHTS)).item() / 2


def _by_likelihood(families: list[Parametric], events: Events) -> Choice:
    hints = Hints(events)
    pool = [
        _component(owner, shape, events)
        for owner in families
        for shape in _candidates(owner, hints)
    ]
    wanted = sum(owner.components for owner in families)
    chosen: list[Component] = []
    shares, gain = torch.ones(1, dtype=torch.float64), 0.0  # the background's comes first
    has_peaks = any(len(owner.landmarks()) for owner in families if not owner.offers("expansion"))
    polishes = any(map(searched, families)) or (has_peaks and 1 < wanted <= MAX_POLISHED)
    while pool:
        density = shares @ _profiles(chosen, events)
        profiles = torch.stack([part.profile for part in pool])
        gains = torch.stack([density.lerp(profiles, share).log().sum(1) for share in SHARES], 1)
        best, step = divmod(int(gains.argmax()), len(SHARES))
        chosen.append(pool.pop(best))
        shares = torch.cat(
            [shares * (1 - SHARES[step]), shares.new_tensor(SHARES[step : step + 1])]
        )
        gain = gains.max().item()
        owner = chosen[-1].owner
        if sum(part.owner is owner for part in chosen) == owner.components:
            pool = [part for part in pool if part.owner is not owner]
        if polishes and (wanted <= MAX_POLISHED or not pool):
            for number in reversed(range(len(chosen))):
                shares, gain = _polish(chosen, number, shares, events, finely=not pool)
    return list(zip(chosen, shares[1:].tolist(), strict=True)), gain


def _candidates(owner: Parametric, hints: Hints) -> list[tuple[float, ...]]:
    """The family's own, with whatever the user has set for all components put in."""
    given = [
        part().flatten()[0].item() if part.is_set and len(part().unique()) == 1 else None
        for part in owner.parts()
    ]
    shapes = (
        tuple(guess if value is None else value for guess, value in zip(shape, given, strict=True))
        for shape in owner.candidates(hints)
    )
    return list(dict.fromkeys(shapes))


def _response(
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


def _component(owner: Parametric, shape: tuple[float, ...], events: Events) -> Component:
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    if (single := _response(owner, shape, one, events)) is None:
        return Component(owner, shape, one.new_zeros(events.num_scored))
    mean, values = single.integral(one[0, 0]) / events.duration, single.at_events()[events.scored]
    is_seen = mean > 1e-9 * events.num_scored / events.duration
    return Component(owner, shape, values / mean if is_seen else values * 0)


def _profiles(chosen: list[Component], events: Events) -> Tensor:
    flat = torch.ones(events.num_scored, dtype=torch.float64)
    return torch.stack([flat, *(part.profile for part in chosen)])


def _polish(
    chosen: list[Component], number: int, shares: Tensor, events: Events, finely: bool
) -> tuple[Tensor, float]:
    """Move one component in ``chosen`` to where the mixture is likeliest. Returns as `_mix`."""
    owner, origin = chosen[number].owner, np.array(chosen[number].shape)
    parts, profiles = owner.parts(), _profiles(chosen, events)
    steps = owner.step_sizes(tuple(torch.from_numpy(origin)))
    sizes = [abs(x) if step is None else step.item() for x, step in zip(origin, steps, strict=True)]
    best = (shares, -np.inf)

    def cost(offsets: np.ndarray) -> float:
        nonlocal best
        each = zip(parts, origin, offsets, sizes, strict=True)
        moved = _component(owner, tuple(float(part.moved(*by)) for part, *by in each), events)
        profiles[number + 1] = moved.profile
        mixed = _mix(profiles, best[0])
        if mixed[1] > best[1]:
            best, chosen[number] = mixed, moved
        return -mixed[1]

    # A jump can be placed far more precisely than anything else, and no gradient will do it later.
    finest = [
        np.inf if part.is_set else 1 / SAMPLE_SIZE if part.role is Role.ONSET and finely else 0.1
        for part in parts
    ]
    compass(cost, np.array(finest))
    return best


def _mix(profiles: Tensor, shares: Tensor) -> tuple[Tensor, float]:
    """Better shares by a few steps of EM, and their gain over a Poisson process."""
    shares = shares.clamp(min=1e-3) / shares.clamp(min=1e-3).sum()
    for _ in range(6):
        shares = shares * (profiles @ (1 / (shares @ profiles))) / profiles.shape[1]
    return shares, (shares @ profiles).log().sum().item()
