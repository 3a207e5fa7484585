"""The RKHS trainer. Each function returns one row of a table."""

import resource
import warnings
from pathlib import Path

import numpy as np
import torch

import torchhawkes as th
from benchmarks.timing import Row, duration, race, seconds
from torchhawkes import kernels
from torchhawkes.studies import scenarios
from torchhawkes.trainers import DMD, OGD, RKHS

WINDOW, STEP = 3.0, 0.05
METHODS = {
    "RKHS, one pass": lambda: ({}, RKHS(STEP)),
    "RKHS, 20 epochs": lambda: ({}, RKHS(STEP, 20)),
    "One pass, exact integrals": lambda: ({}, RKHS()),
    "One pass, square": lambda: ({}, RKHS(STEP, positivity="square")),
    "One pass, exp": lambda: ({}, RKHS(STEP, positivity="exp")),
    "One pass, Laplacian": lambda: ({"reproducing": "laplacian"}, RKHS(STEP)),
    "One pass, polynomial": lambda: ({"reproducing": "polynomial"}, RKHS(STEP)),
    "OGD, decay 2": lambda: (None, OGD(STEP)),
    "DMD, decay 2": lambda: (None, DMD(STEP)),
    "tick's HawkesEM": None,
}


def accuracy(method: str) -> Row:
    """On the five types at T = 1e4, over ten seeds."""
    truth, errors = scenarios.five_types(), []
    for seed in range(10):
        events = truth.simulate(1e4, seed)
        if (build := METHODS[method]) is None:
            model = _hawkes_em(events)
        else:
            options, trainer = build()
            kernel = (
                kernels.Exponential(2.0, False)
                if options is None
                else kernels.RKHS(WINDOW, **options)
            )
            model = trainer.run(th.Hawkes(5, kernel), events).model
        errors.append(th.metrics.l1_error(model, truth, WINDOW))
    return {
        "Method": method,
        "Mean L1 error": f"{np.mean(errors):.2f}",
        "Worst": f"{max(errors):.2f}",
    }


def speed() -> Row:
    """One pass at T = 1e5, beside HawkesEM on the same events."""
    truth, fitted = scenarios.five_types(), {}
    events = truth.simulate(1e5)

    def ours() -> None:
        model = th.Hawkes(5, kernels.RKHS(WINDOW))
        fitted["ours"] = RKHS(STEP, progress=False).run(model, events.replace()).model

    ours()
    theirs, (own,) = seconds(lambda: fitted.update(theirs=_hawkes_em(events))), race(ours, rounds=3)
    return {
        "Events": f"{len(events):,}",
        "One pass": duration(own),
        "HawkesEM": duration(theirs),
        "Times faster": f"{theirs / own:.0f}",
        "L1 errors": " / ".join(
            f"{th.metrics.l1_error(m, truth, WINDOW):.2f}" for m in fitted.values()
        ),
    }


def memory() -> Row:
    """The process's peak so far, as a hundred chunks of 1e5 events are scored and learned."""
    truth = th.Hawkes(2, None, 0.5, 0.25)
    stream = th.Stream(th.Hawkes(2, kernels.RKHS(5.0)))
    peaks = {}
    for number in range(1, 101):
        history = None if number == 1 else stream.recent
        stream.partial_fit(truth.simulate(5e4 * number, number, history=history))
        if number in (10, 30, 100):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
            peaks[f"After {number * 1e5:.0e} events"] = f"{peak:.0f} MB"
    return {**peaks}


def ridgecrest(folder: Path, name: str) -> Row:
    """Fitted to the first four fifths of the events, and scored on the rest."""
    from torchhawkes.analysis.search.selection import split

    train, test = split(th.read_events(folder / "ridgecrest.csv", marks=["mag"]))
    if name == "ETAS":
        model = th.Hawkes(1, kernels.PowerLaw(cutoff=test.span), impact=th.marks.Exponential("mag"))
    else:
        impact = None if name == "No marks" else th.marks.RKHS("mag", separable=name == "Separable")
        model = th.Hawkes(1, kernels.RKHS(train.duration / 4, offset=1e-3), impact=impact)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ExplosionWarning)
        th.fit(model, train)
    scores = (f"{th.metrics.predictive_likelihood(model, own):.4f}" for own in (train, test))
    return {"Model": name, **dict(zip(("Fitted", "Held out"), scores, strict=True))}


def _hawkes_em(events: th.Events) -> th.Hawkes:
    from tick.hawkes import HawkesEM

    peer = HawkesEM(WINDOW, 30, tol=1e-30, max_iter=100, n_threads=torch.get_num_threads())
    peer.fit([events.times[events.types == i].numpy() for i in range(5)], end_times=events.end)
    return th.Hawkes(
        5, kernels.Histogram(window=WINDOW, bins=30), peer.baseline, peer.kernel * WINDOW / 30
    )
