"""Whole fits by Newton's method: their cost in passes, and whether they end at the best optimum."""

import math
import warnings
from typing import Any

import numpy as np
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, race
from torchhawkes import kernels

CASES = {  # the types, the share of the events, the true kernel, and the one that is fitted
    "One exponential, D = 10": (10, 1, lambda _: kernels.Exponential(1.0), kernels.Exponential),
    "One exponential, D = 100": (100, 1, lambda _: kernels.Exponential(1.0), kernels.Exponential),
    "Three exponentials": (
        10,
        0.2,
        lambda _: kernels.Exponential([0.1, 1, 10]),
        lambda: kernels.Exponential(components=3),
    ),
    "A decay for each pair": (
        10,
        0.2,
        lambda rng: kernels.Exponential(np.exp(rng.uniform(-1, 1, (10, 10)))),
        lambda: kernels.Exponential(per_pair=True),
    ),
    "Gamma": (10, 0.2, lambda _: kernels.Gamma(2.0, 2.0), kernels.Gamma),
    "Power law": (10, 0.2, lambda _: kernels.PowerLaw(0.5, 2.0), kernels.PowerLaw),
}
# For a lag and a generator, the values of a family's parameters.
FAMILIES: dict[str, Any] = {
    "Exponential": lambda lag, rng: [1 / lag],
    "two exponentials": lambda lag, rng: [[1 / lag, rng.uniform(5, 30) / lag]],
    "Gaussian": lambda lag, rng: [lag, lag * rng.uniform(0.1, 0.5)],
    "Gamma": lambda lag, rng: [(a := rng.uniform(0.7, 5)), a / lag],
    "PowerLaw": lambda lag, rng: [lag * rng.uniform(0.2, 1), rng.uniform(1.5, 3)],
    "Rayleigh": lambda lag, rng: [lag, lag * rng.uniform(0, 2)],
    "two gammas": lambda lag, rng: [
        (a := rng.uniform(0.7, 5, 2)),
        a / lag * np.array([1, rng.uniform(5, 30)]),
    ],
    "two power laws": lambda lag, rng: [
        [lag * rng.uniform(0.2, 1), lag * rng.uniform(5, 30)],
        rng.uniform(1.5, 3, 2),
    ],
}
MIXED = {"two exponentials": "Exponential", "two gammas": "Gamma", "two power laws": "PowerLaw"}


def cost_in_passes(name: str, size: float, device: str) -> Row:
    """A fit from default starts, in units of one NLL pass for one shared exponential."""
    count, share, true_kernel, kernel = CASES[name]
    shape = true_kernel(np.random.default_rng(1))
    weights = np.random.default_rng(0).uniform(size=(count, count, shape.components))
    truth = th.Hawkes(count, shape, 1 / count, 0.5 * weights / weights.sum((0, 2))[:, None])
    events, results = processes.simulate(truth, share * size).to(device), []
    simple, trainer = processes.exponential(count).to(device), th.trainers.Newton(progress=False)

    def fit() -> None:
        results.append(th.fit(th.Hawkes(count, kernel()).to(device), events.replace(), trainer))

    fit()  # which compiles
    whole, unit = race(fit, lambda: th.losses.NLL()(simple, events).backward(), rounds=3)
    with torch.no_grad():
        gain = results[-1].model(events) - truth.to(device)(events)
    return {
        "Fit": name,
        "Events": f"{len(events):,}",
        "Time": duration(whole),
        "In passes of one exponential": f"{whole / unit:.0f}",
        "Its own passes": f"{results[-1].passes:.1f}",
        "Nats above the truth": f"{gain.item():.1f}",
    }


def shortfall(family: str, seed: int) -> tuple[float, float, bool]:
    """For a random truth: how far Newton ends below LBFGS's best, its passes, and if it converged.

    LBFGS starts from the default, from the truth, and from lags ten times as short and as long.
    """
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    count, unit = int(rng.choice([1, 2, 3, 6])), 10 ** rng.uniform(-4, 4)
    lag, kind = unit * 10 ** rng.uniform(-1.5, 0.3), getattr(kernels, MIXED.get(family, family))
    values, spare = FAMILIES[family](lag, rng), int(rng.random() < 0.25)  # a type with no events
    components = kind(*values).components
    weights = rng.random((count, count, components)) * (rng.random((count, count, 1)) < 0.7)
    weights[0, 0] += 0.3
    weights *= rng.uniform(0.2, 0.98) / np.abs(np.linalg.eigvals(weights.sum(-1))).max()
    rates = rng.uniform(0.2, 1, count)
    rates /= unit * np.linalg.solve(np.eye(count) - weights.sum(-1), rates).sum()
    end = unit * 10 ** rng.uniform(2.8, 3.8)
    drawn = th.Hawkes(count, kind(*values), rates, weights).simulate(end, seed)
    events = th.Events(drawn.times, drawn.types, end=end, num_types=count + spare)

    def fit(kernel: Any, trainer: Any) -> tuple[float, th.FitResult]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            result = th.fit(th.Hawkes(count + spare, kernel), events, trainer(progress=False))
        return result.model(events).item(), result

    starts = [kind(components=components), kind(*values)]
    starts += [kind(*FAMILIES[family](lag * factor, rng)) for factor in (0.1, 10)]
    best = max(fit(kernel, th.trainers.LBFGS)[0] for kernel in starts)
    ours, result = fit(kind(components=components), th.trainers.Newton)
    return best - ours, result.passes, result.converged


def random_truths(family: str, count: int = 70, first: int = 0) -> Row:
    """How often a default fit ends within 0.01 nats of LBFGS's best from several starts."""
    torch.set_num_threads(1)
    first += 1000 * (family == "two power laws")  # its restarts were designed on the earlier seeds
    seeds = range(first, first + count)
    gaps, passes, converged = np.transpose([shortfall(family, seed) for seed in seeds])
    return {
        "Family": family,
        "Within 0.01 nats": f"{(gaps < 0.01).sum()} of {count}",
        "Largest shortfall": f"{max(0, gaps.max()):.2g}",
        "Converged": int(converged.sum()),
        "Median passes": math.ceil(np.median(passes)),
    }
