"""``torchhawkes compare``."""

from pathlib import Path

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured, folders, inputs
from torchhawkes.cli.launching import launch

TABLE = "comparison.csv"


def main(arguments: list[str]) -> None:
    launch("compare", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    """Choose among the ``families`` of kernel, and save and judge the choice as a fit would."""
    from torchhawkes.cli import results

    with folders.writing(config, folder, (TABLE, *results.FILES), results.DERIVED):
        _compare(config, folder)


def _compare(config: DictConfig, folder: Path) -> None:
    import polars as pl

    from torchhawkes.cli import devices, results

    events, truth = inputs.events(config)
    if not (names := [name for name, kernel in config.families.items() if kernel is not None]):
        raise ValueError("Every one of the families is null. Keep one at least.")
    models = []
    for name in names:
        config.kernel = config.families[name]
        models.append(configured.model(config, events))
    options = {"criterion": config.criterion, "held_out": config.held_out, "seed": config.seed}
    places = [devices.for_a_fit(config, own, events, th.trainers.Newton) for own in models]
    device = max(places, key=lambda own: own.type != "cpu")
    selection = th.select([own.to(device) for own in models], events.to(device), **options)
    print(selection)
    trials, chosen = selection.trials, names[selection.best.model]
    columns = {
        "family": names,
        selection.criterion: [trial.score for trial in trials],
        "spectral_radius": [trial.result.model.spectral_radius() for trial in trials],
        "converged": [trial.result.converged for trial in trials],
        "chosen": [name == chosen for name in names],
    }
    th.write_table(pl.DataFrame(columns), folder / TABLE)
    print(f"\n{chosen} is the simplest family that the events cannot tell from the best.")
    config.kernel = config.families[chosen]
    selection.result.model.cpu()
    settings, trainer = configured.as_yaml(config), th.trainers.LBFGS()
    results.report(
        selection.result,
        events,
        truth,
        folder,
        settings,
        None,
        config.report,
        trainer,
        observed=events,
    )
    results.announce(folder, config.report)
