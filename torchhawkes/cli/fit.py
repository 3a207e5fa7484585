"""``torchhawkes fit``."""

from pathlib import Path

from omegaconf import DictConfig, OmegaConf

import torchhawkes as th
from torchhawkes.cli import configured


def main(arguments: list[str]) -> None:
    configured.launch("fit", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    """One fit, with its results in ``folder``."""
    from torchhawkes.cli import results

    configured.require_new(config, folder / results.MODEL)
    trainer, penalty = configured.trainer(config), configured.penalty(config)
    if isinstance(trainer, th.trainers.Lightning):
        trainer.options.setdefault("default_root_dir", str(folder))
    configured.build(config.kernel)  # a mistake in it should not wait for a long read
    events, truth = _events(config)
    components, factors = (_listed(config.select, key) for key in ("components", "factors"))
    if components or factors:
        if factors and not penalty:
            raise ValueError("select.factors multiplies the penalty. Set one: penalty.l1=0.001.")
        key = "bins" if "bins" in config.kernel else "components"
        if components and key not in config.kernel:
            raise ValueError(
                "select.components needs a kernel with a number of components or bins."
            )
        changes = [{key: count} for count in components] or [{}]
        models = [configured.model(config, events, **change) for change in changes]
        penalties = [penalty * factor for factor in factors or [1]]
        criterion, share = config.select.criterion, config.select.held_out
        selection = th.select(models, events, penalties, criterion, trainer, share, config.seed)
        print(selection)
        result = selection.result
    else:
        result = th.fit(configured.model(config, events), events, trainer, penalty)
    results.report(result, events, truth, folder, OmegaConf.to_yaml(config, resolve=True))


def _events(config: DictConfig) -> "tuple[th.Events, th.Hawkes | None]":
    """The events, and the model behind them if they are simulated."""
    path, options, simulation = configured.data(config)
    if path is None:
        truth = configured.build(simulation["truth"])
        sequences = simulation["sequences"]
        return truth.simulate(simulation["end"], config.seed, sequences=sequences), truth
    impact, space = (configured.build(config.model[part]) for part in ("impact", "space"))
    given = options["marks"] if isinstance(options["marks"], list) else [options["marks"]]
    needed = [*([impact.name] if impact else []), *([space.x, space.y] if space else [])]
    options["marks"] = given + [name for name in needed if name not in map(str, given)]
    return configured.build({"_target_": "torchhawkes.read_events", **options}, path=path), None


def _listed(section: DictConfig, key: str) -> list[float]:
    value = section[key]
    values = list(value) if OmegaConf.is_list(value) else [] if value is None else [value]
    if not all(isinstance(each, int | float) for each in values):
        raise ValueError(f"select.{key}={value} must be a list of numbers, such as [1,2,3].")
    return values
