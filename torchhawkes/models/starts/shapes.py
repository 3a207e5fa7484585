"""Starting shapes for a kernel's components.

Shapes have local optima, so they are chosen among many cheap candidates: the types are pooled,
and components are added one at a time, each the one that raises the likelihood most. Where that
is not enough, each is then moved in turn to where it best completes the others. Inhibition would
cancel in the pool, so with a link the types stay apart and a score test ranks the candidates.

For a shape that was left out, about 20,000 events are pooled over their types and many candidates
are scored by likelihood: time scales on a logarithmic grid, or Gaussian components at the peaks of
the lag histogram, up to 512 events back. Components are added one at a time. Up to eight Gaussian
components are then moved in turn to where each best completes the others, which keeps a mixture
from collapsing onto one mode. With a link, the types stay apart and a score test ranks the
candidates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchhawkes.core.parameters import Role, searched
from torchhawkes.data import Events
from torchhawkes.kernels import Exponential, Gaussian, Kernel, Parametric, forms
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.models.starts.profiles import SAMPLE_SIZE, Array, profiles, rough_response, sample
from torchhawkes.optim.compass import compass

SHARES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
MAX_POLISHED = 8  # components
MAX_SIGNED_TYPES = 8
MOST_ALIKE = 0.7  # the correlation between two signed components at the start


class Component(NamedTuple):
    owner: Parametric
    shape: tuple[float, ...]
    profile: Array  # its response at the scored events, over its mean in time


Choice = tuple[list[tuple[Component, float]], float]
Background = Callable[[Events], Array]  # the baseline at the scored events, over its mean in time


def choose(
    families: list[Parametric], events: Events, signed: bool, background: Background | None = None
) -> Choice:
    """Components with the share of events that each triggers, and how much they explain."""
    if signed:
        return _by_score(families, sample(events, MAX_SIGNED_TYPES))
    pooled = sample(events, 1)
    steady = background(pooled) if background else np.ones(pooled.num_scored)
    return _by_likelihood(families, pooled, steady)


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
    gradients, scored = events.scored / rates[events.types], []
    for owner in families:
        for shape in candidates(owner, hints):
            weights = torch.zeros(events.num_types, events.num_types, 1, dtype=torch.float64)
            with torch.enable_grad():
                if (
                    single := rough_response(owner, shape, weights.requires_grad_(), events)
                ) is None:
                    continue
                gain = single.at_events() @ gradients - single.integral(torch.ones_like(rates))
                derivs = torch.autograd.grad(gain, weights)[0][..., 0]
            # A response that builds up over the window varies with that, as well as by chance.
            rising = single.kernel.cdf(np.linspace(0, events.span, 200)[1:]).var()
            spread = _alike(single.kernel, single.kernel) * rates + rising * rates.square()
            variances = spread * events.duration / rates[:, None]
            scored.append(((derivs.square() / variances).sum().item(), owner, shape, single.kernel))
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
            chosen.append((Component(owner, shape, np.empty(0)), score))
            kernels.append(kernel)
    total = sum(score for _, score in chosen)
    return [(part, 0.1 * score / (total or 1)) for part, score in chosen], total


def _alike(first: Kernel, second: Kernel) -> float:
    """∫ of the product of two densities."""
    knots = torch.cat([first.knots(np.inf), second.knots(np.inf)]).unique()
    products = (first.density(forms.nodes(knots)) * second.density(forms.nodes(knots)))[..., 0]
    return (knots.diff() @ products @ knots.new_tensor(forms.NODE_WEIGHTS)).item() / 2


def _by_likelihood(families: list[Parametric], events: Events, steady: Array) -> Choice:
    from torchhawkes.ops.cpu.profiles import gains

    hints = Hints(events)
    tried = [(owner, candidates(owner, hints)) for owner in families]
    tables = [profiles(owner, shapes, events) for owner, shapes in tried]
    table = np.concatenate(tables) if len(tables) > 1 else tables[0]  # a copy slows small fits
    pairs = ((owner, shape) for owner, shapes in tried for shape in shapes)
    pool = [Component(*pair, row) for pair, row in zip(pairs, table, strict=True)]
    wanted = sum(owner.components for owner in families)
    chosen: list[Component] = []
    shares, gain = np.ones(1), 0.0  # the background's comes first
    is_open = np.ones(len(pool), bool)
    peaked = (
        owner for owner in families if not owner.offers("expansion") and len(owner.landmarks())
    )
    polishes = any(map(searched, families)) or (1 < wanted <= MAX_POLISHED and any(peaked))
    while is_open.any():
        found = gains(_mixed(shares, _stacked(chosen, steady)), table, np.array(SHARES))
        best, step = divmod(int(np.where(is_open[:, None], found, -np.inf).argmax()), len(SHARES))
        chosen.append(pool[best])
        shares, gain = np.append(shares * (1 - SHARES[step]), SHARES[step]), found[best, step]
        is_open[best], owner = False, chosen[-1].owner
        if sum(part.owner is owner for part in chosen) == owner.components:
            is_open &= [part.owner is not owner for part in pool]
        if polishes and (wanted <= MAX_POLISHED or not is_open.any()):
            for number in reversed(range(len(chosen))):
                shares, gain = _polish(chosen, number, shares, events, steady, not is_open.any())
    return list(zip(chosen, shares[1:].tolist(), strict=True)), gain


def _stacked(chosen: list[Component], steady: Array) -> Array:
    return np.stack([steady, *(part.profile for part in chosen)])


def _mixed(shares: Array, rows: Array) -> Array:
    """Without BLAS, whose threads would go on spinning during the first pass."""
    return np.einsum("c,cn->n", shares, rows)


def candidates(owner: Parametric, hints: Hints) -> list[tuple[float, ...]]:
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


def _polish(
    chosen: list[Component], number: int, shares: Array, events: Events, steady: Array, finely: bool
) -> tuple[Array, float]:
    """Move one component in ``chosen`` to where the mixture is likeliest. Returns as `_mix`."""
    owner, origin = chosen[number].owner, np.array(chosen[number].shape)
    parts, rows = owner.parts(), _stacked(chosen, steady)
    steps = owner.step_sizes(tuple(torch.from_numpy(origin)))
    sizes = [abs(x) if step is None else step.item() for x, step in zip(origin, steps, strict=True)]
    best = (shares, -np.inf)

    def cost(offsets: np.ndarray) -> float:
        nonlocal best
        each = zip(parts, origin, offsets, sizes, strict=True)
        shape = tuple(float(part.moved(*by)) for part, *by in each)
        moved = Component(owner, shape, profiles(owner, [shape], events, exact=True)[0])
        rows[number + 1] = moved.profile
        mixed = _mix(rows, best[0])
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


def _mix(rows: Array, shares: Array) -> tuple[Array, float]:
    """Better shares by a few steps of EM, and their gain over a Poisson process."""
    shares = shares.clip(min=1e-3) / shares.clip(min=1e-3).sum()
    for _ in range(6):
        shares = shares * np.einsum("cn,n->c", rows, 1 / _mixed(shares, rows)) / rows.shape[1]
    return shares, float(np.log(_mixed(shares, rows)).sum())
