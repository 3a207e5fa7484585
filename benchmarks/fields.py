"""Cascades, epidemics and order books."""

import copy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, race

SERIAL = [0.233, 0.359, 0.198, 0.103, 0.053, 0.027, 0.014, 0.007, 0.003, 0.002, 0.001]
KERNELS = {
    "exponential": (th.kernels.Exponential, (0.5,)),
    "power law": (th.kernels.PowerLaw, (2.0, 2.5)),
}


def cascades(kernel: str, seed: int) -> dict[str, float]:
    """Errors and coverages of a fit to 4,000 cascades, each censored between 2 and 12."""
    kind, shape = KERNELS[kernel]
    whole = th.Hawkes(1, kind(*shape), th.baselines.Zero(), 0.7).simulate(1e9, seed, sequences=4000)
    rng = np.random.default_rng(seed)
    ends = torch.from_numpy(rng.uniform(2, 12, 4000))
    events = whole.keep(whole.times <= whole.per_event(ends)).replace(ends=ends)
    model = th.fit(th.Hawkes(1, kind(), th.baselines.Zero()), events).model
    found, sizes = th.final_size(model, events, seed=seed), whole.offsets.diff()
    low, high = found.interval(0.8)
    below, within = ((found.sizes < sizes + more).double().mean(0) for more in (0, 1))
    places = below + torch.from_numpy(rng.random(4000)) * (within - below)
    is_covered, is_open = (low <= sizes) & (sizes <= high), found.mean - found.seen > 10
    return {
        "weight": model.spectral_radius(whole=True) - 0.7,
        "mean": found.mean.mean().item() * 0.3 - 1,
        "coverage": is_covered.double().mean().item(),
        "coverage with over 10 to come": is_covered[is_open].double().mean().item(),
        "smoothed coverage": ((places - 0.5).abs() < 0.4).double().mean().item(),
    }


def cascade_errors(kernel: str, seeds: int = 20) -> Row:
    found = [cascades(kernel, seed) for seed in range(seeds)]
    columns = {name: np.array([own[name] for own in found]) for name in found[0]}
    sizes = np.abs(columns.pop("mean"))
    return {
        "Kernel": kernel,
        "Largest error in the weight": f"{np.abs(columns.pop('weight')).max():.3f}",
        "In the mean size": f"{sizes.max():.1%}",
        "Sizes within 10%": f"{(sizes < 0.1).sum()} of {seeds}",
        **{name.capitalize(): f"{np.nanmean(own):.1%}" for name, own in columns.items()},
    }


def retweets(data: Path, uses_marks: bool) -> Row:
    """The final size from the first 600 s of a cascade that had 219 posts in the end."""
    early = th.read_events(data / "retweets.csv", marks=["magnitude"]).window(0, 600)
    impact = th.marks.Power("magnitude") if uses_marks else None
    parts = (th.kernels.PowerLaw(), th.baselines.Zero(learn=not uses_marks))
    model = th.fit(th.Hawkes(1, *parts, th.adjacency.Subcritical(), impact), early).model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began, draws = time.perf_counter(), th.posterior(model, early)
        taken = time.perf_counter() - began
        sizes = th.final_size(draws, early)
    return {
        "The root differs by": "its followers" if uses_marks else "a weight of its own",
        "Branching ratio": f"{model.spectral_radius(whole=True):.2f}",
        "Median": f"{sizes.quantile(0.5).item():.0f}",
        **{
            f"{level:.0%} interval": "{:.0f} to {:.0f}".format(*sizes.interval(level).flatten())
            for level in (0.8, 0.95)
        },
        "R-hat": f"{draws.diagnostics.r_hat:.2f}",
        "Posterior": duration(taken),
    }


def _epidemic(weights: Any, law: Any, baseline: Any = None) -> th.Hawkes:
    baseline = th.baselines.Zero() if baseline is None else baseline
    return th.Hawkes(1, th.kernels.SerialInterval(SERIAL), baseline, weights, counting=law)


def coverage(smooth: bool, power: float, seeds: int, law: str = "negative binomial") -> float:
    """The share of 95% bands that hold R(t), over 140 days of waves with overdispersed counts."""
    held = []
    for seed in range(seeds):
        rng, days = np.random.default_rng(seed), np.arange(0, 140, 1 if smooth else 7)
        numbers = 1.02 + 0.2 * np.sin(days / rng.uniform(9, 15) + rng.uniform(0, 2))
        noise = th.counting.NegativeBinomial(0.05 if power == 2 else 5.0, power)
        truth = _epidemic(th.adjacency.Reproduction(changes=days[1:], numbers=numbers), noise)
        counts = truth.simulate_counts(140, seed, history=th.Counts(range(-12, 1), [300] * 12))
        own = (
            th.counting.Poisson() if law == "Poisson" else th.counting.NegativeBinomial(None, power)
        )
        model = _epidemic(th.adjacency.Reproduction(14 if smooth else 7, smooth=smooth), own)
        table = th.reproduction_number(th.fit(model, counts).model, counts, days + 0.5)
        held.append((table["low"].to_numpy() <= numbers) & (numbers <= table["high"].to_numpy()))
    return float(np.mean(held))


def bands(smooth: bool, power: float) -> Row:
    return {
        "R(t)": "smooth" if smooth else "weekly steps",
        "Power of the variance": power,
        **{
            f"Fitted as {law}": f"{coverage(smooth, power, 200, law):.1%}"
            for law in ("negative binomial", "Poisson")
        },
    }


def long_epidemic(cases: float) -> tuple[th.Hawkes, th.Counts]:
    """A new model with R(t) in 36 steps, and 1,000 days of about so many cases."""
    numbers = 0.6 + 0.2 * np.sin(np.arange(36))
    weights = th.adjacency.Reproduction(changes=28 * np.arange(1, 36), numbers=numbers)
    counts = _epidemic(weights, th.counting.NegativeBinomial(0.1), cases / 2800).simulate_counts(
        1000
    )
    fresh = (th.adjacency.Reproduction(28), th.counting.NegativeBinomial(), th.baselines.Constant())
    return _epidemic(*fresh), counts


def binned_cost() -> Row:
    def fit(model: th.Hawkes, counts: th.Counts) -> Any:
        return lambda: th.fit(copy.deepcopy(model), counts)

    few, many = (long_epidemic(size) for size in (1e3, 1e8))
    times = race(fit(*few), fit(*many), rounds=7)
    named = {
        f"{len(own[1]):,} cases": duration(x) for own, x in zip((few, many), times, strict=True)
    }
    return named | {"Ratio": f"{times[1] / times[0]:.2f}"}


def bin_width(width: float, seeds: int = 40) -> Row:
    """Exact times of two types with a known decay of one, counted in bins and fitted by those."""
    matrix = torch.tensor([[0.5, 0.0], [0.3, 0.2]], dtype=torch.float64)
    truth, found, errors = th.Hawkes(2, th.kernels.Exponential(1.0), 0.5, matrix), [], []
    for seed in range(seeds):
        counts = th.Counts.censor(truth.simulate(2000, seed), np.arange(0, 2000.01, width))
        model = th.Hawkes(
            2, th.kernels.Exponential(1.0, learn=False), counting=th.counting.Poisson()
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = th.trainers.Newton().run(model, counts)  # since `fit` refuses wide bins
            found.append(result.model.branching_matrix().detach()[:, 0])
            errors.append(th.standard_errors(model, counts)["adjacency.values"][:, 0, 0])
    means, ratios = (
        torch.stack(found).mean(0),
        torch.stack(found).std(0) / torch.stack(errors).mean(0),
    )
    return {
        "Width": width,
        "Children in an event's bin": f"{0.8 * (1 + np.expm1(-width) / width):.2f}",
        "Own weight, of 0.5": f"{means[0]:.3f}",
        "Cross weight, of 0.3": f"{means[1]:.3f}",
        "Spread over standard error": f"{ratios.max():.2f}",
    }


def state_pass(num_types: int, states: int, size: float) -> Row:
    """The likelihood with its gradients, with weights by state and without, on the same events."""
    plain = processes.exponential(num_types)
    events = processes.simulate(plain, size)
    marks = {"state": torch.from_numpy(np.random.default_rng(0).integers(0, states, len(events)))}
    events = events.replace(marks={"state": marks["state"].double()})
    weights = plain.adjacency.values.detach().repeat(1, 1, states)
    split = th.adjacency.ByState(states=range(states), weights=weights)
    model = th.Hawkes(num_types, plain.kernel, plain.baseline, split)
    times = race(*(lambda own=own: own(events).backward() for own in (model, plain)), rounds=15)
    return {
        "Types": num_types,
        "States": states,
        "By state": duration(times[0]),
        "Plain": duration(times[1]),
        "Ratio": f"{times[0] / times[1]:.2f}",
    }
