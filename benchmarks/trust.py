"""How often tests, verdicts and choices are right. Each function returns one row of a table."""

from collections import Counter
from typing import Any

import numpy as np
import torch

import torchhawkes as th
from benchmarks import drifts
from benchmarks.seeds import SEEDS, TRUTHS, over_seeds, share, simulated
from benchmarks.timing import Row

TRUE = (
    "short",
    "weak",
    "exponential",
    "strong",
    "two exponentials",
    "power law",
    "gamma",
    "five types",
)
FAMILIES = ("exponential", "two exponentials", "power law", "gamma", "Gaussian")
GRADES = ("fits", "close", "unsure", "fails")


def _grades(found: Any) -> Row:
    counts = Counter(found)
    return {grade.capitalize(): f"{counts[grade] / len(found):.1%}" for grade in GRADES}


def size(name: str, seeds: int = 3 * SEEDS) -> Row:
    """How often the test of fit rejects a fit of the true family, at 5%."""
    pvalues = np.array(over_seeds(lambda s: th.goodness_of_fit(*simulated(name, s)).pvalue, seeds))
    return {"Truth": name, "Rejected at 5%": share(pvalues < 0.05), "At 1%": share(pvalues < 0.01)}


def true_model(name: str, seeds: int = SEEDS) -> Row:
    return {"Truth": name} | _grades(
        over_seeds(lambda s: th.verdict(*simulated(name, s)).grade, seeds)
    )


def wrong_tail(seeds: int = SEEDS) -> Row:
    """The power law, fitted by an exponential."""

    def one(seed: int) -> tuple[bool, str]:
        events = TRUTHS["power law"].model().simulate(5000, seed)
        judged = th.verdict(th.fit(th.Hawkes(1), events).model, events)
        return judged.test.pvalue < 0.05, judged.grade

    rejected, grades = zip(*over_seeds(one, seeds), strict=True)
    return {"Rejected at 5%": share(rejected)} | _grades(grades)


def drift_alone(shape: str, seeds: int = SEEDS) -> Row:
    """Poisson events whose rate drifts, fitted with a steady baseline."""

    def one(seed: int) -> tuple[str, float, float]:
        events = drifts.simulate(shape, seed)
        judged = th.verdict(th.fit(th.Hawkes(1), events).model, events)
        return judged.grade, judged.branching["fitted"], judged.branching["with drift"]

    grades, *radii = zip(*over_seeds(one, seeds), strict=True)
    medians = " → ".join(f"{np.median(own):.2f}" for own in radii)
    return {"Drift": shape} | _grades(grades) | {"Median branching": medians}


def drift_and_excitation(shape: str, seeds: int = SEEDS, weight: float = 0.5) -> Row:
    """Whether the 95% interval of the model that the verdict advises holds the true weight."""

    def one(seed: int) -> tuple[bool, bool, bool]:
        events = drifts.simulate(shape, seed, weight)
        advised = th.verdict(first := th.fit(th.Hawkes(1), events).model, events).advised
        last = first if advised is None else th.fit(advised, events).model
        ends = (
            th.standard_errors(own, events).intervals()["spectral_radius"] for own in (first, last)
        )
        before, after = (bool(low <= weight <= high) for low, high in ends)
        return before, last.baseline.num_levels > 1, after

    columns = ("The first fit covers", "A changing baseline is advised", "The advised model covers")
    found = np.transpose(over_seeds(one, seeds))
    return {"Drift": shape} | dict(zip(columns, map(share, found), strict=True))


def network(seed: int, types: int = 20, count: float = 1e5) -> tuple[Any, th.Events]:
    """A tenth of the pairs have weights from 0.02 to 0.3, at a radius of at most 0.8."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.02, 0.3, (types, types)) * (rng.random((types, types)) < 2 / types)
    weights *= 0.8 / max(0.8, np.abs(np.linalg.eigvals(weights)).max())
    truth = th.Hawkes(types, th.kernels.Exponential(1.0), rng.uniform(0.05, 0.2, types), weights)
    return torch.from_numpy(weights), truth.simulate(
        count / th.stationary_rates(truth).sum().item(), seed
    )


def edges(components: int, seeds: int = SEEDS) -> Row:
    """At a level of 5%, with 20 types and 100,000 events."""

    def one(seed: int) -> list[float]:
        weights, events = network(seed)
        tests = th.edge_tests(th.Hawkes(20, th.kernels.Exponential(components=components)), events)
        found, absent = tests.discoveries(0.05), weights == 0
        false = (found & absent).sum() / found.sum().clamp(min=1)
        return [
            false,
            (tests.pvalues[absent] < 0.05).double().mean(),
            found[weights > 0.08].double().mean(),
        ]

    columns = ("False discoveries", "Absent edges with p < 0.05", "Weights above 0.08 found")
    found = np.transpose(over_seeds(one, seeds))
    return {"Components": components} | dict(zip(columns, map(share, found), strict=True))


def family(name: str, seeds: int = SEEDS) -> Row:
    """What `select` chooses among five families, by default, on about 5,000 events."""
    models = [TRUTHS[own].fresh() for own in FAMILIES]
    chosen = over_seeds(
        lambda s: th.select(models, TRUTHS[name].model().simulate(5000, s)).best.model, seeds
    )
    return {"Truth": name} | {own: share(np.equal(chosen, n)) for n, own in enumerate(FAMILIES)}
