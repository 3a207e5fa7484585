"""``torchhawkes curves``: an experiment's errors against the size of the sample."""

import csv
import io
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

import torchhawkes as th
from torchhawkes.cli import configured, inputs
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("curves", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    from torchhawkes.runtime.files import write_whole
    from torchhawkes.studies import curves

    configured.require_new(config, folder / "curves.csv")
    path, _, simulation = inputs.data(config)
    if path is not None:
        raise ValueError(
            "Errors need a known truth, which a file lacks. Pass experiment=gauss1d, say."
        )
    truth, trainer = configured.build(simulation["truth"]), configured.trainer(config)
    if isinstance(trainer, th.trainers.Lightning):
        trainer.options["enable_progress_bar"] = False

    def fit(events: th.Events) -> th.FitResult:
        return th.fit(configured.model(config, events), events, trainer, configured.penalty(config))

    own = config.curves
    methods = {"torchhawkes": fit, **curves.comparisons(list(own.decays), own.window, own.bins)}
    points = curves.error_curves(
        truth, methods, simulation["end"], own.sizes, own.factor, own.paths, config.seed
    )
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([curves.Point._fields, *points])
    write_whole(folder / "curves.csv", table.getvalue().encode())
    write_whole(folder / "config.yaml", OmegaConf.to_yaml(config, resolve=True).encode())
    curves.plot(points, folder / "curves.png")
    for measure in curves.MEASURES:
        rows = {method: curves.summary(points, method, measure) for method in methods}
        print(
            f"\n{'events':<22}",
            *(f"{size:>10,.0f}" for size in rows["torchhawkes"][:, 0]),
            f" mean {measure}",
        )
        for method, columns in rows.items():
            print(f"{method:<22}", *(f"{error:>10.2e}" for error in columns[:, 1]))
    if failures := sum(not point.converged for point in points):
        print(f"\n{failures} of {len(points)} fits did not converge; curves.csv says which.")
    print(f"\nSaved in {folder}")
