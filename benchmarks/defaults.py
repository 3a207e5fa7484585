"""What a fit with no options reports on noise, on many types and on rounded times."""

from typing import Any

import numpy as np

import torchhawkes as th
from benchmarks import processes
from benchmarks.seeds import SEEDS, over_seeds, share
from benchmarks.timing import Row, duration, race
from torchhawkes import kernels

NOISE = ("Exponential", "Gamma", "PowerLaw", "Counts")
SIZES = (100, 1000, 10_000)
NETWORKS = ("none", "own edges", "an even spread", "a sparse network")
TICKS = (0.1, 0.3, 1.0, 3.0)  # in mean lags


def noise(kind: str, seeds: int = SEEDS) -> Row:
    """For Poisson events: how often the radius is under 0.1, and the largest one."""

    def radius(seed: int, size: int) -> float:
        rng = np.random.default_rng([seed, size])
        if kind == "Counts":
            model, data = (
                th.Hawkes(1),
                th.Counts(np.arange(size // 5 + 1), rng.poisson(5, size // 5)),
            )
        else:
            model = th.Hawkes(1, getattr(kernels, kind)())
            data = th.Events(rng.uniform(0, size, size), start=0, end=size)
        return th.fit(model, data).model.spectral_radius()

    row: Row = {"Fit": kind}
    for size in SIZES:
        radii = np.array(over_seeds(lambda seed, size=size: radius(seed, size), seeds))
        row[f"{size:,} events"] = f"{share(radii < 0.1)} ({radii.max():.2f})"
    return row


def power(decay: float, seeds: int = SEEDS) -> Row:
    """How often a weight of 0.2 in about 1,000 events, one for each unit of time, is kept."""
    truth = th.Hawkes(1, kernels.Exponential(decay), 0.8, 0.2)

    def is_kept(seed: int) -> bool:
        return bool(th.fit(th.Hawkes(1), truth.simulate(1000, seed)).excitation.kept.item())

    return {"Mean lag, in mean gaps": 1 / decay, "Kept": share(over_seeds(is_kept, seeds))}


def network(name: str, seed: int, count: int = 100) -> th.Hawkes:
    """Each type has about one event in 100 units of time. In the sparse one, three parents."""
    parents = np.random.default_rng(seed).random((count, count)).argsort(1) < 3
    weights = dict(
        zip(NETWORKS, (0.0, 0.3 * np.eye(count), 0.5 / count, 0.15 * parents), strict=True)
    )
    radius = th.Hawkes(count, adjacency=weights[name]).spectral_radius()
    return th.Hawkes(count, kernels.Exponential(1.0), (1 - radius) / 100, weights[name])


def many_types(name: str, seeds: int = SEEDS) -> Row:
    """The spectral radius of 100 types with about 20,000 events."""

    def radius(seed: int) -> float:
        events = network(name, seed).simulate(20_000, seed)
        return th.fit(th.Hawkes(100), events).model.spectral_radius()

    radii, true = np.array(over_seeds(radius, seeds)), network(name, 0).spectral_radius()
    return {
        "Edges": name,
        "Truth": f"{true:.2f}",
        "Mean": f"{radii.mean():.3f}",
        "Largest error": f"{np.abs(radii - true).max():.3f}",
        "Within 0.1": share(np.abs(radii - true) < 0.1),
    }


def rounded(tick: float, seeds: int = SEEDS) -> Row:
    """The coverage of 95% intervals and the verdict, for about 2,000 rounded times."""
    truth = th.Hawkes(1, kernels.Exponential(1.0), 0.1, 0.6)

    def trial(seed: int) -> tuple[Any, ...]:
        exact = truth.simulate(8100, seed)
        events = th.Events((exact.times / tick).floor() * tick, end=exact.end)
        model = th.fit(th.Hawkes(1), events).model
        ends = th.standard_errors(model, events).intervals()
        covers = [
            bool(ends[n][0] < x < ends[n][1])
            for n, x in (("adjacency.values", 0.6), ("kernel.decay", 1))
        ]
        return *covers, th.verdict(model, events).grade == "fails", model.kernel.decay.item()

    weight, decay, fails, decays = np.transpose(over_seeds(trial, seeds))
    return {
        "Tick, in mean lags": tick,
        "Mean decay, of 1": f"{decays.mean():.3f}",
        "Covers the weight": share(weight),
        "Covers the decay": share(decay),
        "The verdict fails it": share(fails),
    }


def overhead(count: int, size: float) -> Row:
    """The default beside plain Newton, on plentiful exact events."""
    events = processes.simulate(processes.exponential(count), size)

    def fit(trainer: Any) -> None:
        th.fit(th.Hawkes(count), events.replace(), trainer)

    default, plain = race(lambda: fit(None), lambda: fit(th.trainers.Newton()), rounds=5)
    return {
        "D": count,
        "Default": duration(default),
        "Newton": duration(plain),
        "Ratio": f"{default / plain:.2f}",
    }
