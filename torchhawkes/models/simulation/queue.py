"""Long simulations of shared exponentials, by a compiled loop."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models.composition import Composition

LEAST_BACKGROUND = 100_000  # with fewer events, loading compiled code costs more than it saves
MAX_LITTER, MAX_RADIUS = 50.0, 0.99
GENERATORS = 64  # of random numbers, which step together


def simulate(
    model: Composition,
    history: Events,
    end: float,
    rng: np.random.Generator,
    copies: int,
    limit: int,
    with_parents: bool,
) -> tuple[Events, Tensor] | None:
    """The events and, if wanted, their parents; or None if this way does not serve."""
    kernel, baseline, adjacency = model.kernel, model.baseline, model.adjacency
    if (
        kernel.per_pair
        or not model.is_linear
        or model.mark_names
        or not baseline.is_steady
        or adjacency.varies_by
    ):
        return None
    # The loop draws for itself, so it must not stand in for a user's own samplers.
    is_known = kernel.is_built_in and adjacency.is_built_in and not adjacency.offers("offspring")
    is_new = not (len(history) or history.end) and history.num_sequences == 1
    if not (is_known and is_new) or (decays := kernel.decays()) is None:
        return None
    rates, weights = as_numpy(baseline.steady()), as_numpy(adjacency.values)
    if not max(LEAST_BACKGROUND, weights.size) <= rates.sum() * end * copies <= limit:
        return None
    means = weights.sum(0).ravel()
    is_calm = (
        weights.sum((0, 2)).max() < MAX_RADIUS or model.spectral_radius(whole=True) < MAX_RADIUS
    )
    if means.max() > MAX_LITTER or not is_calm:
        return None
    from scipy.special import pdtr

    from torchhawkes.models.simulation import queue_loop

    litters = pdtr(np.arange(int(means.max() + 10 * means.max() ** 0.5) + 20), means[:, None])
    litters[:, -1] = 1
    tables = queue_loop.aliases(np.vstack([weights.reshape(len(rates), -1).T, rates]))
    given = (rates.sum(), tuple(as_numpy(decays[0, 0]).tolist()), litters, tables, end)
    expected = torch.linalg.solve(
        torch.eye(len(rates)) - torch.tensor(weights.sum(-1)), torch.tensor(rates)
    )
    room, offsets = 1.1 * expected.sum().item() * end * copies, np.empty(copies + 1, np.int64)
    states = rng.integers(2**64, size=(4, GENERATORS), dtype=np.uint64)
    while True:  # with more room, the same draws again, so that long paths are not disfavoured
        size = int(min(room, limit))
        drawn = (np.empty(size), np.zeros(size, np.int64), np.empty(size * with_parents, np.int64))
        if queue_loop.run(states.copy(), *given, drawn, offsets):
            break
        if room >= limit:
            raise ValueError(f"The simulation passes max_events={limit}. Lower end, or raise that.")
        room *= 2
    columns = [torch.from_numpy(x[: offsets[-1]]) for x in drawn]
    starts = torch.zeros(copies, dtype=torch.float64)
    events = history.replace(
        times=columns[0],
        types=columns[1],
        marks={},
        offsets=torch.from_numpy(offsets),
        starts=starts,
        ends=starts + end,
        start_was_given=True,
        end_was_given=True,
    )
    return events, columns[2]
