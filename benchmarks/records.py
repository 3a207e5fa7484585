"""Fits to real records. Each function returns one row of a table."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

import torchhawkes as th
from benchmarks.timing import Row, duration, race
from torchhawkes.core.parameters import quantities
from torchhawkes.kernels import Exponential, Gaussian, PowerLaw

# The paper gives no decays for its sum of exponentials. These span a day's tenth to a month.
MALARIA = {
    "Six fixed exponentials": (
        lambda: Exponential(np.geomspace(1 / 30, 10, 6), learn=False),
        "7.8%",
    ),
    "One Gaussian": (Gaussian, "14.6%"),
    "Ten fixed Gaussians": (lambda: Gaussian(np.linspace(0, 20, 10), 1.9, learn=False), "40.5%"),
}


def malaria(folder: Path, name: str) -> Row:
    """The Kolmogorov–Smirnov p-value, after the exact LSE and after the likelihood."""
    times = th.read_events(folder / "malaria.csv", "time_jitter").times
    events, (kernel, published) = th.Events(times[times > 0], end=1000.15146), MALARIA[name]
    row: Row = {"Model": name, "Paper": published}
    for loss in (th.losses.LSE(), th.losses.NLL()):
        result = th.fit(th.Hawkes(1, kernel()), events, th.trainers.LBFGS(loss, progress=False))
        pvalue = stats.kstwo.sf(th.goodness_of_fit(result.model, events).statistic, len(events))
        row[type(loss).__name__] = f"{pvalue:.1%}" + ("" if result.converged else ", not converged")
    return row


FILES_TO_JUDGE: dict[str, dict[str, Any]] = {
    "mtgox_times.csv": {"time": 1, "unit": "second"},
    "mtgox_trades.csv": {"time": "t", "type": "d.type_str", "unit": "second"},
    "quakes_m5.csv": {"marks": ["mag"]},
    "ridgecrest.csv": {"marks": ["mag"], "where": "mag>=3"},
    "quakes_miyagi.csv": {"marks": ["magnitude"], "where": "magnitude>=2.5"},
    "malaria.csv": {"time": "time_jitter"},
    "retweets.csv": {},
}


def judged(folder: Path, name: str) -> list[Row]:
    """The verdict on the default model, and on ETAS where the file has magnitudes."""
    events, rows = th.read_events(folder / name, **FILES_TO_JUDGE[name]), []
    models = {"Exponential": th.Hawkes(events.num_types)}
    for mark in events.marks:
        models["ETAS"] = th.Hawkes(1, PowerLaw(cutoff="span"), impact=th.marks.Exponential(mark))
    for label, model in models.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the verdict repeats them
            result = th.fit(model, events)
        found = th.verdict(model, events, result.converged)
        radii = (found.branching.get(key) for key in ("fitted", "with drift"))
        rows.append(
            {
                "File": name,
                "Model": label,
                "Branching, and with drift": ", ".join(f"{x:.2f}" for x in radii if x is not None),
                "Verdict": found.summary,
            }
        )
    return rows


def ridgecrest(folder: Path, least: float, with_space: bool) -> Row:
    """ETAS as the command line builds it, on the events of at least this magnitude."""
    every = th.read_events(folder / "ridgecrest.csv", marks=["mag", "longitude", "latitude"])
    keep = every.marks["mag"] >= least
    events = th.Events(
        every.times[keep], start=None, marks={n: v[keep] for n, v in every.marks.items()}
    )
    space = th.space.PowerLaw("longitude", "latitude", geographic=True) if with_space else None
    model = th.Hawkes(1, PowerLaw(cutoff="span"), impact=th.marks.Exponential("mag"), space=space)
    model.initialize(events)(events).backward()  # warm up
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ExplosionWarning)  # the row shows the radius
        warnings.simplefilter("ignore", th.marks.IncompletenessWarning)
        result = th.fit(model, events, th.trainers.Newton(progress=False))
    spent, values = time.perf_counter() - start, quantities(model)
    shown = {"c": "kernel.offset", "p": "kernel.exponent", "Slope": "impact.slope"}
    return {
        "Model": "space-time" if with_space else "temporal",
        "Events": f"{len(events):,}",
        "Log-likelihood": f"{model(events).item():.3f}"
        + ("" if result.converged else ", not converged"),
        **{label: f"{values[name]().item():.5g}" for label, name in shown.items()},
        "Radius": f"{model.spectral_radius():.3f}",
        "Descent": duration(spent),
    }


FILES = ("numbers, in order", "numbers, shuffled", "dates, in order", "dates, shuffled")


def reading(kind: str, size: float) -> Row:
    """A clean CSV file of times and ten types, beside polars' parsing and sorting alone."""
    rng, has_dates = np.random.default_rng(0), kind.startswith("dates")
    times = rng.exponential(1, int(size)).cumsum()
    times = pl.Series(rng.permutation(times) if "shuffled" in kind else times).round(6)
    if has_dates:
        times = ((times + 1.7e9) * 1e6).cast(pl.Datetime("us"))
    types = pl.Series([f"type {n}" for n in range(10)])[rng.integers(10, size=int(size))]
    with tempfile.TemporaryDirectory() as folder:
        pl.DataFrame({"time": times, "type": types}).write_csv(path := Path(folder, "events.csv"))
        ours, theirs = race(
            lambda: th.read_events(path, type="type"),
            lambda: pl.read_csv(path, try_parse_dates=has_dates).sort("time"),
            rounds=5,
        )
    return {
        "Times": kind,
        "read_events": duration(ours),
        "polars": duration(theirs),
        "Ratio": f"{ours / theirs:.2f}",
    }
