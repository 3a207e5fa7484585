"""``experiment=step_table`` and ``experiment=regret``, which write tables instead of a model."""

import dataclasses
import itertools
from pathlib import Path

import polars as pl
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured, inputs
from torchhawkes.core.checks import whole_number
from torchhawkes.studies import online


def run(config: DictConfig, folder: Path) -> None:
    study, path = config.study, folder / f"{config.study.name}.csv"
    configured.require_new(config, path)
    trainer, (events, truth) = configured.trainer(config), inputs.events(config)
    if truth is None or not isinstance(trainer, th.trainers.RKHS):
        raise ValueError("This study needs trainer=rkhs and a known truth. Leave out data.path.")
    if study.name == "regret":
        stream = th.Stream(configured.model(config, events), trainer)
        curve = online.regret(truth, events, stream, study.chunks)
        online.plot_regret(curve, folder / "regret.png")
        table = pl.DataFrame(curve, ["time", "regret"], orient="row")
        print(f"A regret of {curve[-1][1]:.0f} nats after {len(events):,} events.")
    else:
        seeds = range(config.seed, config.seed + whole_number("study.paths", study.paths))
        paths = [truth.simulate(events.end, seed) for seed in seeds]
        cases = list(itertools.product(study.steps, (True, False)))
        trainers = [
            dataclasses.replace(trainer, step=step, midpoint=m, progress=False) for step, m in cases
        ]
        errors = online.step_errors(truth, paths, lambda e: configured.model(config, e), trainers)
        columns = {"step": list(study.steps), "midpoint": errors[::2], "end": errors[1::2]}
        table = pl.DataFrame(columns, strict=False)
        print("The mean L1 error, by where in a step the intensity is read:")
        for row in [table.columns, *([f"{x:.3g}" for x in row] for row in table.rows())]:
            print(*(f"{cell:>10}" for cell in row))
    th.write_table(table, path)
    print(f"\nSaved in {folder}")
