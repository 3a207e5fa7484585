"""Future numbers of clicks and conversions, at a cost that does not grow with them."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.data import Clicks
from torchhawkes.data.counts import Array
from torchhawkes.models import intensities
from torchhawkes.models.hawkes import Hawkes

if TYPE_CHECKING:
    from torchhawkes.models.conversions.model import Conversions

STEPS, WITHIN = 128, 64  # of the horizon, and the places in a step at which a click may lie
RECENT = 0.2  # the share of the clicks whose features the new ones are drawn from
DELAYS = 256  # groups of those, by their delay
MAX_CLICKS = 1e15


def volumes(
    model: "Conversions", clicks: Clicks, horizon: float, samples: int, rng: np.random.Generator
) -> Array:
    """``[samples, 2]``. Conversions come from new clicks, from pending ones, and from none."""
    from scipy.linalg import toeplitz

    if not len(clicks):
        raise ValueError("A forecast draws new clicks' features from the log, which has no clicks.")
    require_memory(f"{samples} futures", 32 * STEPS * samples, "Lower samples.")
    step = horizon / STEPS
    places = (np.arange(WITHIN) + 0.5) / WITHIN
    lags = step * (np.arange(STEPS + 1)[:, None] - places)
    masses = as_numpy(model.clicks.kernel.cdf(lags)).reshape(*lags.shape, -1).mean(1)
    children = np.triu(toeplitz(np.diff(masses @ as_numpy(model.clicks.adjacency.values)[0, 0])))
    born = rng.poisson(_first_generation(model.clicks, clicks, horizon), (samples, STEPS))
    total = born.copy()
    while born.any():
        if total.max() > MAX_CLICKS:
            raise ValueError("The clicks explode within the horizon. Shorten it.")
        born = rng.poisson(born @ children.clip(min=0))
        total += born

    recent = slice(-max(1000, int(RECENT * len(clicks))), None)
    chances = as_numpy(model.probability(clicks))[recent]
    logs = np.log(as_numpy(model.mean_delay(clicks))[recent])
    groups = ((logs - logs.min()) / (np.ptp(logs) + 1e-9) * DELAYS).astype(int)
    weights = np.bincount(groups, chances)
    delays = np.exp(np.bincount(groups, chances * logs) / weights.clip(min=1e-300))
    in_time = -np.expm1(-lags[:0:-1, :, None] / delays).mean(1) @ weights / len(chances)
    conversions = rng.binomial(total, in_time.clip(0, 1)).sum(1)

    # A binomial with the mean and the variance of the sum over the pending clicks.
    pending = as_numpy(model.pending(clicks, horizon))
    trials = int(np.ceil(pending.sum() ** 2 / max(np.square(pending).sum(), 1e-300)))
    conversions += rng.binomial(trials, min(1, pending.sum() / max(trials, 1)), samples)
    conversions += rng.poisson(model.background.item() * horizon, samples)
    return np.stack([total.sum(1), conversions], 1)


def _first_generation(model: Hawkes, clicks: Clicks, horizon: float) -> Array:
    """``[STEPS]``, the expected background clicks and children of those in the log."""
    past = clicks.events.to(model.device)
    ahead = past.replace(starts=past.ends, ends=past.ends + horizon)
    ends = past.end + horizon * torch.linspace(
        0, 1, STEPS + 1, dtype=torch.float64, device=past.device
    )
    zeros = torch.zeros_like(ends, dtype=torch.int64)
    totals = intensities.since_start(model, ahead, ends.minimum(ahead.ends), zeros, zeros)
    return np.diff(as_numpy(totals)).clip(min=0)
