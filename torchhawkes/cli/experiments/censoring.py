"""``experiment=bin_widths``, ``partial_censoring`` and ``karate``: a table and a picture."""

import functools
import itertools
from pathlib import Path

import polars as pl
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.analysis.report import plots
from torchhawkes.cli import configured, inputs
from torchhawkes.core.checks import whole_number
from torchhawkes.models.imputation.sampler import check_method
from torchhawkes.runtime.progress import progress
from torchhawkes.studies import censoring


def run(config: DictConfig, folder: Path) -> None:
    study, path = config.study, folder / "errors.csv"
    configured.require_new(config, path)
    trainer, (first, truth) = configured.trainer(config), inputs.events(config)
    if truth is None or not isinstance(trainer, th.trainers.MCEM):
        raise ValueError("This study needs trainer=mcem and a known truth. Leave out data.path.")
    cases = list(itertools.product(study.widths, study.shares))
    methods, rows, curves = list(map(check_method, study.methods)), [], {}
    paths = whole_number("study.paths", study.paths)
    build = functools.partial(configured.model, config, first)
    with progress(total=paths * (1 + len(cases) * len(methods))) as bar:
        for seed in range(config.seed, config.seed + paths):
            events = truth.simulate(first.end, seed, sequences=first.num_sequences)
            for case, model in censoring.fits(events, build, trainer, cases, methods):
                rows.append({"seed": seed, **case, **censoring.errors(model, truth)})
                curves[case["method"]] = censoring.roc(model, truth)
                bar.update()
    table = pl.DataFrame(rows)
    th.write_table(table, path)
    measures = pl.col("relative", "frobenius", "auc").mean()
    means = table.group_by("width", "share", "method", maintain_order=True).agg(measures)
    for row in [means.columns, *means.rows()]:
        print(*(f"{cell:>10.3g}" if isinstance(cell, float) else f"{cell:>10}" for cell in row))

    axes = plots.new_axes()
    along = "share" if len(study.shares) > 1 else "width"
    for method in ("exact", *methods):
        own = means.filter(pl.col("method") == method)
        if len(cases) == 1:
            axes.plot(*curves[method], label=method)
            axes.set(xlabel="absent edges found", ylabel="true edges found")
        else:
            axes.plot(own[along], own["frobenius"], "o-", label=method)
            axes.set(xlabel=f"{along} of the censored bins", ylabel="relative error of the weights")
    axes.legend()
    plots.save(axes, folder / "errors.png")
    print(f"\nSaved in {folder}")
