"""Space-time ETAS on real catalogues, and on a truth with an uneven background."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import torch

import torchhawkes as th
from benchmarks.timing import Row, duration
from torchhawkes import kernels
from torchhawkes.models.space import PowerLaw, Smoothed

NAMES = ["μ", "A", "c", "α", "p", "D", "q", "γ"]  # noqa: RUF001 - the paper's
# By R's ETAS package, with the log-likelihood last (Jalilian, Journal of Statistical Software).
PUBLISHED = {
    "italy": [1.0173, 0.2115, 0.0123, 1.5596, 1.1688, 1.3185, 1.8895, 0.9123, -23394.52],
    "iran": [0.5484, 0.1862, 0.0471, 2.7071, 1.1548, 0.0160, 2.3234, 0.0238, -3888.709],
}
VALIDATION, TEST = 1826.0, 2556.0  # the days on which 2014 and 2016 begin
KERNELS = {
    "Tapered": kernels.TaperedPowerLaw,
    "Two power laws": lambda: kernels.PowerLaw(cutoff="span", components=2),
    "Power law and exponential": lambda: kernels.PowerLaw(cutoff="span") + kernels.Exponential(),
}
BACKGROUNDS = {
    "Uniform": lambda: None,
    "Smoothed": lambda: Smoothed(least=None),
    "Cross-validated": lambda: Smoothed(least="auto"),
}


def fitted(model: th.Hawkes, events: th.Events) -> float:
    """The seconds that a default fit takes. It must converge."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ExplosionWarning)
        warnings.simplefilter("ignore", th.marks.IncompletenessWarning)
        assert th.fit(model, events).converged
    return time.perf_counter() - start


def as_in_r(folder: Path, name: str) -> tuple[list[float], float]:
    """The values of `PUBLISHED`, on that package's flat map, and the seconds of the fit."""
    options: dict[str, Any] = {"time": ["date", "time"], "marks": ["long", "lat", "mag"]}
    if name == "italy":
        corners = np.array(
            [[6.04186, 19.11214, 19.11214, 6.04186], [34.87237] * 2 + [48.09463] * 2]
        )
        reference, least = 3.0, 5.56

        def project(long: Any, lat: Any) -> Any:
            return 111.32 * np.cos(np.deg2rad(lat)) * long, 110.547 * lat
    else:
        corners, reference, least = (
            np.array([[52, 59, 58, 45, 43], [26, 25, 29, 38, 35]]),
            4.5,
            0.05,
        )
        options |= {"start": "1991-01-01", "end": "2011-01-01", "cut": True, "where": "mag >= 4.5"}

        def project(long: Any, lat: Any) -> Any:
            return np.cos(np.deg2rad(shapely.Polygon(corners.T).centroid.y)) * long, lat

    events = th.read_events(folder / f"quakes_{name}.csv", **options)
    x, y = map(torch.from_numpy, project(*(events.marks[n].numpy() for n in ("long", "lat"))))
    events = events.replace(marks=events.marks | {"x": x, "y": y})
    space = PowerLaw(
        region=np.transpose(project(*corners)), outside="history", background=Smoothed(5, least)
    )
    model = th.Hawkes(
        1, kernel := kernels.PowerLaw(), impact=th.marks.Exponential("mag", reference), space=space
    )
    spent = fitted(model, events)
    values = [model.baseline.rate * events.duration / space.background.mass(space.outline())]
    values += [model.adjacency.values, kernel.offset, model.impact.slope, kernel.exponent]
    values += [space.scale**2, space.exponent, 2 * space.growth, model(events)]
    return [own.item() for own in values], spent


def published(folder: Path, name: str) -> list[Row]:
    as_in_r(folder, name)  # which loads the compiled code
    found, spent = as_in_r(folder, name)
    return [
        {
            "Fit": f"{name.title()}, {source}",
            **{label: f"{own:.4f}" for label, own in zip(NAMES, values, strict=False)},
            "Log-likelihood": f"{values[-1]:.2f}",
            "Time": shown,
        }
        for source, values, shown in [("R", PUBLISHED[name], ""), ("ours", found, duration(spent))]
    ]


def jacinto_scores(
    folder: Path, kernel: str, background: str, until: float | None
) -> tuple[float, ...]:
    """Per event of the next two years, the scores in time and in space, and the fit's seconds."""
    marks = ["magnitude", "longitude", "latitude"]
    events = th.read_events(
        folder / "quakes_san_jacinto.csv.gz", marks=marks, start="2009-01-01", end="2018-01-01"
    )
    # The publishers' jitter has moved a few events just past the square's edge.
    region = (-117, -115.999, 33, 34.002)
    space = PowerLaw(
        *marks[1:], region=region, geographic=True, background=BACKGROUNDS[background]()
    )
    model = th.Hawkes(
        1, KERNELS[kernel](), impact=th.marks.Exponential("magnitude", 1), space=space
    )
    if until is None:
        return np.nan, np.nan, fitted(model, events.replace(starts=events.times[:1]))
    spent, later = (
        fitted(model, events.window(0, until)),
        events.window(until, TEST if until < TEST else events.end),
    )
    with torch.no_grad():
        rates = model.intensity(later, later.times[later.scored])
        in_time = (rates.log().sum() - model.expected_counts(later).sum()).item()
        return in_time / later.num_scored, (model(later).item() - in_time) / later.num_scored, spent


def jacinto(folder: Path, kernel: str, background: str, until: float | None) -> Row:
    in_time, in_space, spent = jacinto_scores(folder, kernel, background, until)
    return {
        "Kernel": kernel,
        "Background": background,
        "Scored": {VALIDATION: "2014 to 2015", TEST: "2016 to 2017", None: "All is fitted"}[until],
        **{
            n: f"{x:.4f}" if until else ""
            for n, x in [("In time", in_time), ("In space", in_space)]
        },
        "Fit": duration(spent),
    }


def declustering(background: str, seeds: int = 20) -> Row:
    """The share of true background events among those with each probability of it."""
    x, y = np.meshgrid(*[np.arange(1.0, 100, 2)] * 2, indexing="ij")
    uneven = (
        0.05
        + np.exp(-((x - 30) ** 2 + (y - 30) ** 2) / 200)
        + 0.6 * np.exp(-((x + y - 130) ** 2) / 150)
    )
    region, found, chances, is_root = (0, 100, 0, 100), [], [], []
    space = PowerLaw(scale=0.5, exponent=1.8, growth=0.4, region=region, background=uneven)
    truth = th.Hawkes(
        1, kernels.PowerLaw(0.01, 1.3), 1.0, 0.25, th.marks.Exponential("mag", 3, 1.2), space=space
    )
    for seed in range(100, 100 + seeds):
        events, parents = truth.simulate(1000, seed, return_parents=True)
        space = PowerLaw(region=region, background=BACKGROUNDS[background]())
        model = th.Hawkes(1, kernels.PowerLaw(), impact=th.marks.Exponential("mag", 3), space=space)
        fitted(model, events)
        found.append(
            [
                model.baseline.rate.item(),
                model.adjacency.values.item(),
                model.kernel.exponent.item(),
            ]
        )
        chances.append(th.background_probabilities(model, events).numpy())
        is_root.append(parents.numpy() < 0)
    given, true, edges = np.concatenate(chances), np.concatenate(is_root), [0, 0.1, 0.5, 0.9, 1]
    bins = np.digitize(given, edges[1:-1])
    return {
        "Background": background,
        **{
            n: f"{own:.3f}"
            for n, own in zip(["Rate (1)", "A (0.25)", "p (1.3)"], np.mean(found, 0), strict=True)
        },
        **{
            f"{edges[n]} to {edges[n + 1]}": " / ".join(
                f"{x[bins == n].mean():.2f}" for x in (given, true)
            )
            for n in range(4)
        },
    }


def backtest(folder: Path) -> Row:
    """A day ahead, from the end of each day of the Ridgecrest record, with a refit each time."""
    events = th.read_events(folder / "ridgecrest.csv", marks=["mag"], where="mag >= 3")
    model = th.Hawkes(1, kernels.PowerLaw(cutoff="span"), impact=th.marks.Exponential("mag"))
    with warnings.catch_warnings(action="ignore"):
        test = th.backtest(model, events, horizon=1, origins=range(1, 28))
    columns = [own[:, 0].tolist() for own in (test.observed, test.lows, test.highs)]
    missed = [
        f"day {origin + 1:.0f}: {seen} ({low:.0f} to {high:.0f})"
        for origin, seen, low, high in zip(test.origins, *columns, strict=True)
        if not low <= seen <= high
    ]
    return {
        "Held": f"{int(test.covered.sum())} of {len(test.origins)}",
        "Promised": f"{test.promised.mean():.0%}",
        "Missed": "; ".join(missed),
    }
