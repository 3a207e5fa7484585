"""Jobs that users wait for, each in units of a simpler one on the same events."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import torchhawkes as th
from benchmarks import processes, seeds
from benchmarks.timing import Row, duration, race, seconds
from torchhawkes.core.parameters import quantities


def _quiet(loss: Any) -> Any:
    return th.trainers.Lightning(loss, enable_progress_bar=False)


def _rebuilt(events: th.Events) -> th.Events:
    return th.Events(events.times, events.types, end=events.end, num_types=events.num_types)


def stratified(size: float) -> Row:
    """A Gaussian kernel by the stratified LSE, beside Newton's fit by each exact loss."""
    events, models = processes.simulate(processes.paper("Gauss1D"), size), {}

    def fit(name: str, trainer: Any) -> Any:
        def call() -> None:
            models[name] = th.Hawkes(1, th.kernels.Gaussian())
            th.fit(models[name], _rebuilt(events), trainer)

        call()
        return call

    ours, squares, likelihood = race(
        fit("ours", _quiet(th.losses.StratifiedLSE())),
        fit("exact", th.trainers.Newton(th.losses.LSE())),
        fit("likeliest", th.trainers.Newton()),
        rounds=5,
    )
    shapes = zip(models["ours"].kernel.shape, models["exact"].kernel.shape, strict=True)
    return {
        "Stratified fit": duration(ours),
        "In Newton fits by the LSE": f"{ours / squares:.1f}",
        "By the NLL": f"{ours / likelihood:.1f}",
        "Shapes from the exact LSE's": f"{max((a / b - 1).abs().item() for a, b in shapes):.2%}",
    }


def on_disk(num_types: int, size: float) -> Row:
    """The stratified likelihood on a store, beside Newton's fit."""
    truth, found = processes.exponential(num_types), {}
    trainers = {"ours": _quiet(th.losses.StratifiedNLL()), "exact": th.trainers.Newton()}
    for trainer in trainers.values():  # to compile
        th.fit(th.Hawkes(num_types), th.Store.of(processes.simulate(truth, 1e5)), trainer)
    with tempfile.TemporaryDirectory() as folder:
        th.Store.write(processes.simulate(truth, size), path := Path(folder, "store"))

        def fit(name: str) -> None:
            found[name] = th.fit(th.Hawkes(num_types), th.Store(path), trainers[name])

        ours, exact = race(lambda: fit("ours"), lambda: fit("exact"), rounds=3)
        part = th.Store(path).part(0, 0.01).load()  # a hundredth has ten times the errors
        errors = th.standard_errors(
            th.fit(th.Hawkes(num_types), part, trainers["exact"]).model, part
        )
    first, second = (quantities(own.model) for own in found.values())
    apart = max(
        ((first[n]() - second[n]()) / errors[n] * 10).nan_to_num().abs().max().item() for n in first
    )
    return {
        "D": num_types,
        "Stratified fit": f"{duration(ours)}, {found['ours'].passes:.1f} passes",
        "Newton": f"{duration(exact)}, {found['exact'].passes:.1f} passes",
        "Furthest parameter, in standard errors": f"{apart:.2f}",
    }


def many_types(parents: int | None, size: float, count: int = 1000) -> Row:
    """The default fit, in passes of the NLL with its gradients. None is a dense truth."""
    truth = processes.exponential(count)
    if parents is not None:
        rng, weights = np.random.default_rng(0), np.zeros((count, count))
        for row in weights:
            row[rng.choice(count, parents, replace=False)] = rng.uniform(0.25, 0.75, parents)
        truth = th.Hawkes(count, th.kernels.Exponential(1.0), 1 / count, weights / parents)
    events, results = processes.simulate(truth, size), {}
    th.fit(th.Hawkes(count), events.window(0, events.end / 50))  # to compile

    def fit(name: str, trainer: Any) -> Any:
        return lambda: results.update({name: th.fit(th.Hawkes(count), _rebuilt(events), trainer)})

    default, plain, unit = race(
        fit("default", th.trainers.Auto(progress=False)),
        fit("plain", th.trainers.Newton(progress=False)),
        lambda: th.losses.NLL()(truth, events).backward(),
        rounds=3,
    )
    gains = (f"{(own.model(events) - truth(events)).item():,.0f}" for own in results.values())
    return {
        "Parents": parents or count,
        "Default fit": f"{duration(default)}, {default / unit:.0f} passes",
        "Newton alone": f"{duration(plain)}, {plain / unit:.0f} passes",
        "Nats above the truth": " and ".join(gains),
    }


def posterior(name: str) -> Row:
    """1,000 draws and 1,000 futures of ten events, in default fits. Each run has a new seed."""
    (model, events), runs = seeds.simulated(name, 0), []

    def answer() -> None:
        runs.append(th.posterior(model, _rebuilt(events), seed=len(runs)))
        th.forecast(runs[-1], events, 10)

    answer()
    both, fit = race(answer, lambda: th.fit(seeds.TRUTHS[name].fresh(), _rebuilt(events)), rounds=9)
    return {
        "Truth": name,
        "Posterior and forecast": duration(both),
        "Fit": duration(fit),
        "In fits": f"{both / fit:.0f}",
        "Worst R-hat": f"{max(own.diagnostics.r_hat for own in runs):.3f}",
    }


def first_run(data: Path) -> Row:
    """The README's two commands in new processes, first with nothing compiled."""
    with tempfile.TemporaryDirectory() as folder:
        fit = ["fit", "model=etas", f"data.path={data.resolve() / 'ridgecrest.csv'}", "out=quakes"]
        commands = {"fit": [*fit, "data.where='mag>=3'"], "forecast": ["forecast", "run=quakes"]}
        commands["forecast"].append("horizon=7")

        def run(name: str) -> str:
            words = [sys.executable, "-m", "torchhawkes", *commands[name], "overwrite=true"]
            place = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": f"{folder}/compiled"}}
            return duration(
                seconds(lambda: subprocess.run(words, check=True, capture_output=True, **place))
            )

        return {"First fit": run("fit"), "Forecast": run("forecast"), "Fit again": run("fit")}
