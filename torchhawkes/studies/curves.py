"""Curves of error against the size of the sample, for several methods on the same paths.

`torchhawkes curves` fits ever longer beginnings of `curves.paths` simulations, by the exact LSE.
Beside that it fits the two comparisons of Cartea, Cohen and Labyad (2021): fixed exponentials
(`curves.decays`) by `QP`, and `WienerHopf` (`curves.window`, `curves.bins`).
"""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from torchhawkes.analysis.diagnostics import metrics
from torchhawkes.analysis.report import plots
from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.kernels import Exponential, Histogram
from torchhawkes.models import Hawkes
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import (
    QP,
    ConvergenceWarning,
    ExplosionWarning,
    FitResult,
    WienerHopf,
    fit,
)

Method = Callable[[Events], FitResult]
MEASURES = {"relative_l2": metrics.relative_l2, "wasserstein": metrics.wasserstein}


class Point(NamedTuple):
    """One method's errors on one path, cut at ``end``."""

    method: str
    path: int
    end: float
    num_events: int
    converged: bool
    relative_l2: float
    wasserstein: float


def comparisons(decays: list[float], window: float, bins: int) -> dict[str, Method]:
    """The paper's two: a sum of exponentials with fixed ``decays``, and Wiener–Hopf on ``bins``."""

    def sum_of_exponentials(events: Events) -> FitResult:
        return fit(Hawkes(events.num_types, Exponential(decays, learn=False)), events, QP())

    def wiener_hopf(events: Events) -> FitResult:
        signed = Hawkes(events.num_types, Histogram(window=window, bins=bins), link="relu")
        return fit(signed, events, WienerHopf())

    return {"sum of exponentials": sum_of_exponentials, "Wiener-Hopf": wiener_hopf}


def error_curves(
    truth: Hawkes,
    methods: Mapping[str, Method],
    end: float,
    sizes: int = 4,
    factor: float = 10.0,
    paths: int = 5,
    seed: int = 0,
) -> list[Point]:
    """Simulate ``paths`` on ``[0, end]``, and fit each method to ever longer beginnings of each.

    Args:
        sizes: How many lengths there are. Each is ``factor`` times the one before.
    """
    ends = positive_number("end", end) / positive_number("factor", factor) ** np.arange(
        whole_number("sizes", sizes)
    )
    points, paths = [], whole_number("paths", paths)
    with (
        progress(None, "curves", total=paths * len(ends) * len(methods)) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", ConvergenceWarning)  # each point records it
        warnings.simplefilter("ignore", ExplosionWarning)
        for path in range(paths):
            whole = truth.simulate(end, seed + path)
            for cut in sorted(ends.tolist()):
                events = whole.window(0, cut)
                for name, method in methods.items():
                    result = method(events)
                    errors = (measure(result.model, truth) for measure in MEASURES.values())
                    points.append(Point(name, path, cut, len(events), result.converged, *errors))
                    bar.update()
    return points


def summary(points: list[Point], method: str, measure: str) -> np.ndarray:
    """Rows of the mean number of events, then the error's mean and its two quartiles."""
    rows = []
    for end in sorted({point.end for point in points}):
        own = [point for point in points if (point.method, point.end) == (method, end)]
        errors = [getattr(point, measure) for point in own]
        sizes = [point.num_events for point in own]
        rows.append([np.mean(sizes), np.mean(errors), *np.quantile(errors, [0.25, 0.75])])
    return np.array(rows)


def plot(points: list[Point], path: str | os.PathLike[str]) -> None:
    """Draw each method's mean error, with a band between the quartiles, as a PNG."""
    from matplotlib.figure import Figure

    figure = Figure((9, 3.8), layout="constrained")
    for axes, measure in zip(figure.subplots(1, len(MEASURES)), MEASURES, strict=True):
        for method in dict.fromkeys(point.method for point in points):
            sizes, mean, low, high = summary(points, method, measure).T
            axes.loglog(sizes, mean, "o-", label=method.replace("$", r"\$"))
            axes.fill_between(sizes, low, high, alpha=0.2)
        axes.set(xlabel="events", ylabel=measure.replace("_", " ") + " error")
    axes.legend()
    plots.save(axes, path)
