"""Counts and conversions. Each function returns one row of a table."""

import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import torch

import torchhawkes as th
from benchmarks.timing import Row, duration, race
from torchhawkes.models.imputation.sampler import Imputer
from torchhawkes.studies import censoring, scenarios

TRAINERS = ("ConversionMM", "DelayedFeedback", "Logistic")
RECORDS = (("Random", 0, 400), ("Karate club", 0.001, 100))
SWEEPS = 4  # in a call, as in an iteration of MCEM


def sweep_cost(sequences: int) -> Row:
    """The thesis's ten types in bins of width 10. The likelihood is its value alone."""
    truth = scenarios.random_network()
    events = truth.simulate(100, sequences=sequences)
    imputer = Imputer(censoring.censor(events, 10))
    imputer.draw(truth, 20)
    with torch.no_grad():
        sweeps, score = race(lambda: imputer.draw(truth, SWEEPS), lambda: truth(events), rounds=3)
    return {
        "Events": f"{len(events):,}",
        "A sweep": duration(sweeps / SWEEPS),
        "Per event": f"{sweeps / SWEEPS / len(events) * 1e9:.0f} ns",
        "The likelihood": duration(score),
        "Ratio": f"{sweeps / SWEEPS / score:.0f}",
    }


def imputations(network: str, baseline: float, sequences: int) -> Row:
    """The Gibbs sampler beside uniform times, on records that say more or less within a bin."""
    is_club = network == "Karate club"
    truth = (
        scenarios.karate_club(baseline=baseline) if is_club else scenarios.random_network(seed=1)
    )
    events = truth.simulate(1000 if is_club else 100, 1, sequences=sequences)
    counts = censoring.censor(events, 20 if is_club else 10)
    row: Row = {"Network": network, "Events": f"{len(events):,}"}
    row["In a bin"] = f"{len(events) / counts.bins.table[..., 0].numel():.0f}"
    for method in ("gibbs", "rand"):
        model = th.Hawkes(truth.num_types, th.kernels.Exponential(1.0, learn=False))
        th.fit(model, counts, th.trainers.MCEM(imputation=method, progress=False))
        row[method] = " / ".join(f"{x:.2f}" for x in censoring.errors(model, truth).values())
    return row


def mtgox(folder: Path, resolution: float | None, components: int) -> Row:
    """Bids and asks, with the timestamps taken as exact or as rounded down."""
    events = th.read_events(folder / "mtgox_trades.csv", "t", "d.type_str", unit="second")
    model = th.Hawkes(2, th.kernels.Exponential(components=components))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ConvergenceWarning)
        result = th.fit(model, events.with_resolution(resolution or 0))
    return {
        "Times": "rounded" if resolution else "as exact",
        "Mean lags": " and ".join(f"{1 / decay:.2g} s" for decay in model.kernel.decay),
        "Background, per second": f"{model.baseline.rate.sum():.3f}",
        "Spectral radius": f"{model.spectral_radius():.2f}",
        "Fit": result.message.split(".")[0],
    }


@torch.no_grad()
def recovery(name: str) -> Row:
    """Two weeks of 50,000 clicks a day. Errors are root mean squares over the 20 ads' effects."""
    truth = scenarios.campaign(50_000)
    whole = truth.simulate(14, features=scenarios.CAMPAIGN_FEATURES, wait=1e4)
    clicks = whole.until(14)
    model = th.fit(th.Conversions(), clicks, getattr(th.trainers, name)(progress=False)).model
    chances = model.probability(clicks).numpy()
    tenths = np.array_split(chances.argsort(), 10)
    ratios = [chances[own].mean() / whole.converted[own].mean() for own in tenths]
    errors = (model.effects("ad", range(20)) - truth.effects("ad", range(20))).std(0, correction=0)
    return {
        "Trainer": name,
        "Pending": f"{1 - clicks.num_conversions / whole.num_conversions:.0%}",
        "Mean probability / final share": f"{chances.mean():.3f} / {whole.converted.mean():.3f}",
        "That ratio, by tenths": f"{min(ratios):.2f} to {max(ratios):.2f}",
        "Error in log-odds": f"{errors[0]:.3f}",
        "In log rate": f"{errors[1]:.3f}",
    }


def many_clicks(size: float, pieces: int = 30) -> Row:
    """A file in Criteo's layout, read and fitted. The memory is the whole process's."""
    rng, end, count = np.random.default_rng(0), 60 * 86_400, int(size) // pieces
    levels = np.geomspace(10, 300_000, 9).astype(int)
    effects = [rng.normal(0, 0.2, (n, 2)) for n in levels]
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "log.tsv")).open("wb") as file:
            for piece in range(pieces):
                times = np.sort(piece + rng.random(count)) * end / pieces
                values = [(n * rng.random(count) ** 3).astype(int) for n in levels]
                odds, rates = np.exp(sum(own[x] for own, x in zip(effects, values, strict=True))).T
                bought = times + rng.exponential(5 * 86_400 / rates)
                bought[(rng.random(count) > odds / (4 + odds)) | (bought > end)] = np.nan
                columns = [pl.Series(x, nan_to_null=True).cast(pl.Int64) for x in (times, bought)]
                columns += [rng.geometric(0.05, count) for _ in range(8)]
                columns += [pl.Series(x + 10**7) for x in values]
                pl.DataFrame(dict(zip("abcdefghijklmnopqrs", columns, strict=True))).write_csv(
                    file, include_header=False, separator="\t"
                )
        start, weight = time.perf_counter(), path.stat().st_size
        clicks = th.read_clicks(path, binned=range(2, 10))
    middle = time.perf_counter()
    result = th.fit(th.Conversions(), clicks)
    return {
        "Clicks": f"{len(clicks):,}, in {weight / 1e9:.1f} GB",
        "Slots in use": f"{int(result.model.weights.any(1).sum()):,}",
        "Reading": f"{middle - start:.0f} s",
        "Fit": f"{time.perf_counter() - middle:.0f} s. {result.message}",
        "Peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB",
    }
