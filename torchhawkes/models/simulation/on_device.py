"""Simulation by generations in tensor ops, for a model on a GPU.

The children of a whole generation are one Poisson process. So the host draws only their number,
and the device gives each a parent, a type and a lag.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel
from torchhawkes.models.composition import Composition
from torchhawkes.models.simulation.windows import continuing

LEAST_EVENTS = (
    5000  # of background and history. Fewer would not pay for each generation's launches.
)


class _Born(NamedTuple):
    times: Tensor
    types: Tensor
    sequences: Tensor
    parents: Tensor  # in the order of birth
    exists: Tensor  # False for a child that fell outside its window


def serves(model: Composition, history: Events, end: float, copies: int) -> bool:
    """Whether the model is on a GPU, has no part that draws by NumPy, and has enough to draw."""
    adjacency = model.adjacency
    if (
        model.device.type == "cpu"
        or not model.is_linear
        or model.mark_names
        or model.baseline.has_roots
    ):
        return False
    is_known = adjacency.is_built_in and all(own.is_built_in for own, _ in model.kernel.runs())
    if not is_known or adjacency.varies_by or adjacency.offers("offspring"):
        return False
    rate, time = model.baseline.typical().sum().item(), (end - history.ends).sum().item()
    return copies * (len(history) + rate * time) >= LEAST_EVENTS


def simulate(
    model: Composition,
    history: Events,
    end: float,
    rng: np.random.Generator,
    copies: int,
    limit: Callable[[float], None],
) -> tuple[Events, Tensor]:
    """The events and their parents. ``limit`` raises for a number of events that is too large."""
    history = history.to(model.device)
    every = torch.arange(history.num_sequences * copies, device=model.device)
    history = history.select(every // copies)
    ahead = history.replace(starts=history.ends, ends=torch.full_like(history.ends, end))
    draws, weights = _Draws(rng, model.device, limit), model.adjacency.values.double()
    lags, offspring = _Lags(model.kernel, ahead.span), _Rows(weights.transpose(0, 1).flatten(1))

    steps, levels = model.baseline.on(ahead)
    rates, widths = _Rows(levels.double()), steps.widths
    pieces, (for_times, for_types), _ = draws.among(rates.totals[steps.levels] * widths, 0)
    times = (steps.rights[pieces] - for_times * widths[pieces]).maximum(steps.lefts[pieces])
    types = torch.cat([history.types, rates.draw(steps.levels[pieces], for_types)])
    sequences = torch.cat([history.sequence_ids, steps.sequences[pieces]])
    firsts = torch.full_like(types, -1), torch.ones_like(types, dtype=torch.bool)
    born, first, total = [_Born(torch.cat([history.times, times]), types, sequences, *firsts)], 0, 0
    while len((parents := born[-1]).times):
        means = offspring.totals[parents.types] * parents.exists * lags.mass
        mothers, (for_types, for_lags), count = draws.among(means, parents.exists.sum())
        limit(total := total + count)
        times, sources, sequences = (own[mothers] for own in parents[:3])
        cells = offspring.draw(sources, for_types)
        types, components = cells // weights.shape[2], cells % weights.shape[2]
        # A lag too small to change the time would tie a child with its parent.
        later = times + lags.draw(types, sources, components, for_lags)
        times = later.maximum(times.nextafter(torch.full_like(times, torch.inf)))
        # Children of history that would have come before the start are known not to exist.
        exists = (times <= end) & (times > ahead.starts[sequences])
        born.append(_Born(times, types, sequences, first + mothers, exists))
        first += len(parents.times)
    return _in_order(_Born(*map(torch.cat, zip(*born, strict=True))), history, end)


class _Draws:
    def __init__(
        self, rng: np.random.Generator, device: torch.device, limit: Callable[[float], None]
    ) -> None:
        self.rng, self.limit = rng, limit
        self.state = torch.tensor([int(rng.integers(2**63)), 0]).to(device)

    def among(self, means: Tensor, also: Tensor | int) -> tuple[Tensor, Tensor, int]:
        """Each index a Poisson number of times, and two uniform numbers for each draw.

        ``also`` is a count that the host reads in the same wait.
        """
        running = means.cumsum(0)
        mean, also_read = torch.stack([running[-1], 0 * running[-1] + also]).tolist()
        self.limit(mean / 2 - 100)  # before memory runs out
        count = int(self.rng.poisson(mean))
        noise = ops.uniform(self.state, 3 * count).view(3, count)
        self.state[1] += 1
        return torch.searchsorted(running, (1 - noise[0]) * mean), noise[1:], int(also_read)


class _Rows:
    """Draws a column of any row of ``weights``, in proportion to that row's entries."""

    def __init__(self, weights: Tensor) -> None:
        self.totals, self.width = weights.sum(1), weights.shape[1]
        shares = weights / self.totals.where(self.totals > 0, 1.0)[:, None]
        self.table = pad(shares.flatten().cumsum(0), (1, 0))

    def draw(self, rows: Tensor, noise: Tensor) -> Tensor:
        low, high = self.table[rows * self.width], self.table[(rows + 1) * self.width]
        points = low.lerp(high, noise).minimum(high.nextafter(low))
        places = torch.searchsorted(self.table, points, right=True) - 1 - rows * self.width
        return places.clamp(0, self.width - 1)


class _Lags:
    """Draws lags by inverting the kernel's survival function. Any past ``reach`` stays past it.

    Attributes:
        mass: How many times as many children as the weights say must be drawn for that.
    """

    def __init__(self, kernel: Kernel, reach: float) -> None:
        self.kernel, self.mass = copy.deepcopy(kernel).double(), kernel.most_mass(reach)
        self.longest, self.decays = 2 * reach + 1, self.kernel.decays()
        runs = self.kernel.runs() if self.decays is None else []
        self.members = [(own, run.start or 0, own.survivals().unmixed()) for own, run in runs]

    def draw(self, targets: Tensor, sources: Tensor, components: Tensor, noise: Tensor) -> Tensor:
        if self.decays is not None:
            cells = (own * self.kernel.per_pair for own in (targets, sources))
            return -(-noise).log1p() / self.decays[(*cells, components)]
        lags, beyond = torch.zeros_like(noise), 1 - self.mass * noise
        for member, first, terms in self.members:
            own = (components - first).clamp(0, member.components - 1)
            columns = sources * member.per_pair * member.components + own
            found = self._inverted(terms, targets * member.per_pair, columns, beyond)
            lags = found.where(own == components - first, lags)
        return lags

    def _inverted(self, terms: ops.Terms, rows: Tensor, columns: Tensor, beyond: Tensor) -> Tensor:
        """Bisection, by setting one bit after another: positive floats sort as their bits do."""
        bits, most = torch.zeros_like(rows), np.float64(self.longest).view(np.int64).item()
        for place in reversed(range(63)):
            tried = (bits | 1 << place).clamp(max=most)
            lags = tried.view(torch.float64)
            left = ops.sampled_sum(terms, ops.Pairs(lags, lags, lags, rows, columns))
            bits = tried.where(left > beyond, bits)
        return bits.view(torch.float64)


def _in_order(born: _Born, history: Events, end: float) -> tuple[Events, Tensor]:
    order = born.exists.nonzero()[:, 0]
    order = order[born.times[order].argsort(stable=True)]
    if history.num_sequences > 1:
        order = order[born.sequences[order].argsort(stable=True)]
    place = order.new_full((len(born.times) + 1,), -1)  # the last entry maps "no parent" to itself
    place[order] = torch.arange(len(order), device=order.device)
    every = torch.arange(history.num_sequences + 1, device=order.device)
    columns = {"times": born.times[order], "types": born.types[order], "marks": {}}
    offsets = torch.searchsorted(born.sequences[order], every)
    return continuing(history, end, offsets=offsets, **columns), place[born.parents[order]]
