"""The parts for real records, and the verdict's stories. A function returns a row of a table."""

import functools
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import torchhawkes as th
from benchmarks import stories
from benchmarks.seeds import SEEDS, over_seeds, share
from benchmarks.timing import Row, duration, race
from benchmarks.truths import CASES
from torchhawkes import baselines, kernels
from torchhawkes.analysis.inference.uncertainty import RADIUS, current_values
from torchhawkes.core.parameters import quantities

MATCHING = {
    "cycle and drift": lambda: baselines.Periodic(10, 12) * baselines.Smooth(),
    "hidden level": baselines.Latent,
    "quick regimes": lambda: baselines.Latent(regimes=2),
    "differing sequences": baselines.BySequence,
}
JUDGED = ("quick regimes", "common cause", "renewal", "differing sequences")
YEAR = 365.25 / 7


def coverage(name: str, seeds: int = SEEDS) -> Row:
    """Of the 95% intervals from standard errors, over all parameters, on about 5,000 events."""

    def one(seed: int) -> dict[str, bool]:
        events = CASES[name].events(5000, seed)
        model = th.fit(CASES[name].blank(), events).model
        true, found = _in_the_gauge_of(model, CASES[name].truth()), {}
        errors = th.standard_errors(model, events)
        for key, (low, high) in errors.intervals().items():
            holds = ((low <= true[key]) & (true[key] <= high)).flatten().tolist()
            is_known = (errors[key] == 0).flatten().tolist()
            found |= {
                f"{key}[{n}]": x for n, x in enumerate(holds) if not is_known[n] and key != RADIUS
            }
        return found

    found = over_seeds(one, seeds)
    rates = {key: np.mean([own[key] for own in found if key in own]) for key in found[0]}
    low, high = min(rates, key=rates.__getitem__), max(rates.values())
    return {"Part": name, "Least": f"{rates[low]:.1%}", "For": low, "Most": f"{high:.1%}"}


def _in_the_gauge_of(model: th.Hawkes, truth: th.Hawkes) -> dict[str, Any]:
    """The true values, with each factor of a product scaled to the level that the fit holds."""
    found = current_values(truth)
    for key, part in quantities(model).items():
        if (held := part.idle()).any():
            scale = (part()[held] / found[key][held]).item()
            found[key], found["baseline.0.rate"] = (
                found[key] * scale,
                found["baseline.0.rate"] / scale,
            )
    return found


def radii(story: str, seed: int, weight: float) -> list[float]:
    """Those of a plain fit, and of one with the matching part."""
    events = stories.simulate(story, seed, weight)
    models = (th.Hawkes(1, baseline=own) for own in (None, MATCHING[story]()))
    return [th.fit(own, events).model.spectral_radius() for own in models]


def matching(story: str, seeds: int = SEEDS) -> Row:
    alone, beside = (
        np.array(over_seeds(lambda s, w=w: radii(story, s, w), seeds)) for w in (0, 0.5)
    )
    return {
        "Story": story,
        "A plain fit's radius": f"{np.median(alone[:, 0]):.2f}",
        "Under 0.1 with the part": share(alone[:, 1] < 0.1),
        "With a true weight of 0.5": f"{beside[:, 1].mean():.3f} ± {beside[:, 1].std():.3f}",
    }


def judged(story: str, seeds: int = SEEDS) -> Row:
    """The verdict on a plain fit."""

    def one(seed: int) -> str:
        events = stories.simulate(story, seed)
        found = th.verdict(th.fit(th.Hawkes(events.num_types), events).model, events)
        return "fits, and names an equal" if "cannot tell" in found.summary else found.grade

    counts = Counter(over_seeds(one, seeds))
    grades = ("fits", "fits, and names an equal", "close", "unsure", "fails")
    return {"Story": story} | {x.capitalize(): f"{counts[x] / seeds:.1%}" for x in grades}


def missed_errors(seed: int) -> list[list[float]]:
    """Without detection and with it, the errors in log c, the magnitude's slope and log K.

    Every event hides others here, and by a sharp threshold that moves in no steps.
    """
    law = th.marks.GutenbergRichter(1.0, 7.0)
    impact = th.marks.Exponential("mag", 2.0, 2.0, magnitudes=law)
    truth = th.Hawkes(1, kernels.PowerLaw(0.003, 1.2), 1.0, 0.12, impact)
    whole = truth.simulate(3000, seed, history=th.Events([0.0], end=0.0, marks={"mag": [2.0]}))
    times, sizes = whole.times.numpy(), whole.marks["mag"].numpy()
    noisy, is_seen = (
        sizes + np.random.default_rng([seed, 1]).normal(0, 0.15, len(sizes)),
        np.ones(len(sizes), bool),
    )
    for n in np.flatnonzero(sizes > 2.5):
        near = slice(n + 1, np.searchsorted(times, times[n] + 50))
        is_seen[near] &= noisy[near] > sizes[n] - 4.0 - np.log10(times[near] - times[n])
    events, found = th.Events(times[is_seen], end=3000, marks={"mag": sizes[is_seen]}), []
    for detection in (None, th.marks.Detection()):
        blank = th.Hawkes(
            1, kernels.PowerLaw(), None, None, th.marks.Exponential("mag", 2.0), detection=detection
        )
        values = current_values(th.fit(blank, events).model)
        offset, slope, weight = (
            values[x].item() for x in ("kernel.offset", "impact.slope", "adjacency.values")
        )
        found.append([np.log(offset / 0.003), slope - 2, np.log(weight / 0.12)])
    return found


def missed(seeds: int = SEEDS) -> Row:
    """The median estimates of ETAS on a catalogue that misses events, over the true values."""
    found = np.median(over_seeds(missed_errors, seeds), 0)
    return {
        name: f"c x{np.exp(own[0]):.2f}, slope {own[1]:+.2f}, weight x{np.exp(own[2]):.2f}"
        for name, own in zip(("Plain ETAS", "With detection"), found, strict=True)
    }


def cost(name: str, size: float = 1e4) -> Row:
    """A default fit with the part and one without it, on so many events and on ten times those."""

    def fit(build: Any, events: th.Events) -> Any:
        return lambda: th.fit(build(), events.replace())

    case = CASES[name]
    data = [case.events(size), case.events(10 * size)]
    few, plain_few, many, plain_many = race(
        *(fit(own, x) for x in data for own in (case.blank, case.plain)), rounds=3
    )
    return {
        "Part": name,
        "A fit": f"{duration(few)}, {duration(many)}",
        "In plain fits": f"{few / plain_few:.0f}, {many / plain_many:.0f}",
        "Ten times the events": f"{many / few * 10 * len(data[0]) / len(data[1]):.1f}",
    }


def _robberies(folder: Path) -> tuple[Any, dict[str, th.Hawkes]]:
    models = {}
    for bins, has_week, has_level in itertools.product((12, 24), (False, True), (False, True)):
        own: Any = baselines.Periodic(1, bins)
        own = own * baselines.Periodic(7, 7) if has_week else own
        name = f"a day of {bins} steps" + " x a week" * has_week + " x a hidden level" * has_level
        models[name] = th.Hawkes(1, baseline=own * baselines.Latent() if has_level else own)
    return th.read_events(folder / "robberies.csv"), models


def _spikes(folder: Path) -> tuple[Any, dict[str, th.Hawkes]]:
    models = {
        "one exponential": th.Hawkes(4),
        "renewal": th.Hawkes(
            4, None, None, th.adjacency.Dense(mask=False), recovery=th.recovery.Spline()
        ),
        "recovery and excitation": th.Hawkes(4, recovery=th.recovery.Spline()),
        "the link exp": th.Hawkes(4, link="exp"),
    }
    return th.read_events(folder / "spikes.csv", type="neuron"), models


def _campylobacter(folder: Path) -> tuple[Any, dict[str, th.Hawkes]]:
    def waves(count: int) -> Any:
        angles = (
            np.outer(weeks := np.arange(counts.end), np.arange(1, count + 1)) * 2 * np.pi / YEAR
        )
        return baselines.Covariates(weeks, np.hstack([np.sin(angles), np.cos(angles)]))

    path, models = folder / "campylobacter.csv", {}
    counts = th.read_counts(path, "date", "case", unit="week")
    years = {f"{n} steps": functools.partial(baselines.Periodic, YEAR, n) for n in (13, 26)}
    years |= {f"{n} harmonics": functools.partial(waves, n) for n in (1, 2, 4)}
    for year, has_level in itertools.product(years, (False, True)):
        holidays = baselines.Covariates.read(
            path, ["newyears", "christmas"], counts.outline, "date"
        )
        own, name = years[year]() * holidays, f"a year of {year} x holidays"
        own, name = (
            (own * baselines.Latent(), f"{name} x a hidden level") if has_level else (own, name)
        )
        law, last_week = th.counting.NegativeBinomial(), kernels.SerialInterval([1.0])
        models[name] = th.Hawkes(1, last_week, own, counting=law)
    return counts, models


# With the best score that was known for each, without these parts.
RECORDS = {
    "robberies.csv": (_robberies, 0.817),
    "spikes.csv": (_spikes, 2.279),
    "campylobacter.csv": (_campylobacter, -6.52),
}


def chosen(folder: Path, name: str) -> tuple[str, float]:
    """The model that `select` takes on the first four fifths, and its score on the rest."""
    data, models = RECORDS[name][0](folder)
    train, test = data.cut(0.8)
    found = th.select(list(models.values()), train)
    test = found.model.comparable(test)
    return list(models)[found.best.model], found.model(test).item() / test.num_scored


def record(folder: Path, name: str) -> Row:
    model, score = chosen(folder, name)
    return {
        "Record": name,
        "Chosen": model,
        "Held out": f"{score:.3f}",
        "Best known": RECORDS[name][1],
    }
