"""How often the posterior's intervals hold the truth. Each function returns one row of a table."""

import time
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions

import torchhawkes as th
from benchmarks.seeds import SEEDS, TRUTHS, over_seeds, share, simulated
from benchmarks.timing import Row, duration
from torchhawkes.analysis.inference.uncertainty import current_values
from torchhawkes.studies import scenarios

DRAWS = 400
CASES = (
    "exponential",
    "short",
    "critical",
    "brief",
    "no excitation",
    "an absent edge",
    "Gaussian",
    "power law",
)
PRIORS = {
    "baseline.rate": distributions.LogNormal(-1.0, 0.7),
    "adjacency.values": distributions.Uniform(0.0, 0.9),
    "kernel.decay": distributions.Gamma(2.0, 1.0),
}


def coverage(name: str, seeds: int = SEEDS) -> Row:
    """Of 95% intervals, with the default priors. A decay means nothing where no event excites."""
    true = current_values(TRUTHS[name].model())
    if not true["spectral_radius"]:
        del true["kernel.decay"]

    def one(seed: int) -> tuple[Any, bool]:
        draws = th.posterior(*simulated(name, seed), DRAWS, seed)
        ends = draws.intervals()
        held = [((ends[n][0] <= x) & (x <= ends[n][1])).flatten() for n, x in true.items()]
        return torch.cat(held).numpy(), bool(draws.diagnostics.faults(DRAWS))

    held, warned = map(np.array, zip(*over_seeds(one, seeds), strict=True))
    each = held[:, :-1].mean(0)
    return {
        "Truth": name,
        "All parameters": share(held[:, :-1]),
        "Worst and best": f"{each.min():.1%} to {each.max():.1%}",
        "Radius": share(held[:, -1]),
        "Warned": share(warned),
    }


def ranks(seed: int, draws: int = 99, end: float = 60) -> list[int]:
    """Where a truth drawn from the priors lies among the draws. It is uniform if they hold."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        rate, weight, decay = (law.sample().item() for law in PRIORS.values())
    events = th.Hawkes(1, th.kernels.Exponential(decay), rate, weight).simulate(end, seed)
    if not len(events):
        return []
    found = th.posterior(th.Hawkes(1), events, 4 * draws, seed, priors=PRIORS).samples
    order = np.random.default_rng(seed).permutation(4 * draws)[:draws]
    return [
        int((found[n][order] < x).sum()) for n, x in zip(PRIORS, (rate, weight, decay), strict=True)
    ]


def calibration(seeds: int = 3 * SEEDS) -> Row:
    """Simulation-based calibration (Talts and others, 2018): chi-square p-values over ten bins."""
    found = np.array([own for own in over_seeds(ranks, seeds) if own])
    tests = (stats.chisquare(np.bincount(own // 10, minlength=10)) for own in found.T)
    return {name: f"{test.pvalue:.2f}" for name, test in zip(PRIORS, tests, strict=True)}


def spread(name: str, seeds: int = SEEDS) -> Row:
    """The draws' standard deviations over the standard errors."""

    def one(seed: int) -> Any:
        model, events = simulated(name, seed)
        draws, errors = th.posterior(model, events, seed=seed), th.standard_errors(model, events)
        return torch.cat([(draws.samples[n].std(0) / errors[n]).flatten() for n in errors]).numpy()

    ratios = np.array(over_seeds(one, seeds))
    return {
        "Truth": name,
        "Mean ratio, by parameter": f"{ratios.mean(0).min():.2f} to {ratios.mean(0).max():.2f}",
        "Within 10%": share(abs(ratios - 1) < 0.1),
    }


def forecasts(name: str, horizon: float, seeds: int = 2 * SEEDS, futures: int = 200) -> Row:
    """Of 80% intervals for the number of events."""
    truth = TRUTHS[name]

    def one(seed: int) -> list[bool]:
        model, events = simulated(name, seed)
        later = truth.model().simulate(truth.end + horizon, seed + 10**6, history=events)
        count, held = int((later.times > truth.end).sum()), []
        for given in (model, th.posterior(model, events, futures, seed)):
            try:
                low, high = th.forecast(
                    given, events, horizon, futures, seed, max_events=10**7
                ).interval(0.8)
                held.append(bool(low <= count <= high))
            except ValueError:  # the fit explodes, which counts as a miss
                held.append(False)
        return held

    known, drawn = np.transpose(over_seeds(one, seeds))
    return {
        "Truth": name,
        "Ahead": horizon,
        "Estimates as known": share(known),
        "With the posterior": share(drawn),
    }


def volumes(seeds: int = SEEDS) -> Row:
    """Of 90% intervals for clicks / conversions, three days after two weeks of a new campaign."""

    def one(seed: int) -> Any:
        whole = scenarios.campaign(2000, seed).simulate(17, seed, scenarios.CAMPAIGN_FEATURES)
        model = th.fit(th.Conversions(), past := whole.until(14)).model
        given = (model, th.posterior(model, past, 100, seed))
        tests = (th.backtest(own, whole, 3, [14], samples=200, refit=False) for own in given)
        return torch.cat([test.covered for test in tests]).numpy()

    held = np.array(over_seeds(one, seeds))
    columns = ("Estimates as known", "With the posterior")
    return {
        name: f"{share(held[:, n, 0])} / {share(held[:, n, 1])}" for n, name in enumerate(columns)
    }


def cost(name: str) -> Row:
    """The second call of each, so that no compiling is timed."""
    model, events = simulated(name, 0)
    calls = {
        "The fit": lambda: th.fit(TRUTHS[name].fresh(), events),
        "The verdict": lambda: th.verdict(model, events),
        "1,000 draws": lambda: th.posterior(model, events),
    }
    row: Row = {"Truth": name, "Events": f"{len(events):,}"}
    for label, call in [*calls.items()] * 2:
        start = time.perf_counter()
        call()
        row[label] = duration(time.perf_counter() - start)
    return row
