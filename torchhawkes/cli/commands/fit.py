"""``torchhawkes fit``."""

import dataclasses
import importlib
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

import torchhawkes as th
from torchhawkes.cli import configured, folders, inputs
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("fit", run, arguments)


def run(config: DictConfig, folder: Path) -> float | None:
    """One fit, with its results in ``folder``. Returns the held-out NLL, if that was asked for."""
    from torchhawkes.cli import results

    with folders.writing(config, folder, results.FILES, results.DERIVED):
        if not (other := _other_command(config)):
            return _fit(config, folder)
        return importlib.import_module(f"torchhawkes.cli.experiments.{other}").run(config, folder)


def _fit(config: DictConfig, folder: Path) -> float | None:
    from torchhawkes.cli import devices, models, results, running, splits

    trainer, penalty = configured.trainer(config), configured.penalty(config)
    devices.chosen(config)  # a mistake in it should not wait for a long read
    checkpoint = running.checkpoint(config, folder, trainer)
    if isinstance(trainer, th.trainers.Lightning):
        trainer.options.setdefault("default_root_dir", str(folder))
    configured.build(config.kernel)  # likewise
    earlier = None if config.start_from is None else models.saved_hawkes(config.start_from)
    observed, truth = inputs.observed(config, earlier)
    is_counted = isinstance(observed, th.Counts)
    events = observed.outline if is_counted else observed
    own, extra = running.share(config, observed, trainer)
    is_choice = any(_listed(config.select, key) for key in ("components", "groups", "factors"))
    if is_choice or config.held_out is not None:
        is_binned = config.get("counting") or getattr(
            getattr(trainer, "loss", None), "needs_bins", 0
        )
        if is_counted and not is_binned:
            raise ValueError(
                "select and held_out compare likelihoods, which counts lack unless they are fitted "
                "by bins. Leave them out, or add counting=poisson."
            )
        if is_counted:
            events = own = observed = observed.bins
        if own is not observed or extra or (is_choice and (earlier or config.held_out is not None)):
            raise ValueError(
                "select and held_out need one process, and select takes neither held_out nor "
                "start_from. Leave one out."
            )
    model = earlier or configured.model(config, events)
    chosen = trainer.chosen(model, own, checkpoint)
    device = devices.for_a_fit(config, model, own, chosen)
    if is_choice:
        result = _select(config, events.to(device), trainer)
    else:
        model, own = model.to(device), own.to(device)
        if config.held_out is not None:
            extra |= splits.held_out(model, own, config, configured.trainer(config), penalty)
        result = th.fit(model, own, trainer, penalty, checkpoint)
    result.model.cpu()
    if is_counted and result.model.counting is not None:
        events = observed
    elif is_counted:
        imputed = result.imputed or [th.impute(result.model, observed, seed=config.seed)]
        events, result = imputed[0], dataclasses.replace(result, imputed=imputed)
        for number, own in enumerate(imputed):
            th.write_table(th.event_table(own), folder / f"imputed_{number}.csv")
    extra |= {
        "trainer": type(chosen).__name__,
        "objective": chosen.aim + " with a penalty" * bool(penalty),
    }
    settings, plain = configured.as_yaml(config), None if penalty else chosen
    results.report(
        result,
        events,
        truth,
        folder,
        settings,
        config.get("l1_window"),
        config.report,
        plain,
        extra,
        observed if trainer.completes else None,
    )
    results.announce(folder, config.report)
    running.finish(checkpoint)
    if config.cells.size is not None and result.model.adjacency.labels is not None:
        from torchhawkes.analysis.report.cells import draw_groups

        draw_groups(result.model, events, folder / "groups.png", config.cells.x, config.cells.y)
    return extra.get("held_out")


def _select(config: DictConfig, events: Any, trainer: Any) -> "th.FitResult":
    penalty = configured.penalty(config)
    components, groups, factors = (
        _listed(config.select, key) for key in ("components", "groups", "factors")
    )
    if groups and not {"groups", "rank"} & set(config.adjacency):
        raise ValueError("select.groups needs adjacency=community or adjacency=low_rank.")
    if factors and not penalty:
        raise ValueError("select.factors multiplies the penalty. Set one: penalty.l1=0.001.")
    key = "bins" if "bins" in config.kernel else "components"
    if components and key not in config.kernel:
        raise ValueError("select.components needs a kernel with a number of components or bins.")
    changes = [{key: count} for count in components] or [{}]
    sizes: list[Any] = list(groups) or [None]
    models = [
        configured.model(config, events, size, **change).to(events.device)
        for size in sizes
        for change in changes
    ]
    penalties = [penalty * factor for factor in factors or [1]]
    criterion, share = config.select.criterion, config.select.held_out
    selection = th.select(models, events, penalties, criterion, trainer, share, config.split_seed)
    print(selection)
    return selection.result


def _other_command(config: DictConfig) -> str | None:
    """The module for a run that is no plain fit of a `Hawkes` model."""
    if "study" in config:
        if config.study.get("name") == "topologies":
            return "topologies"
        return "censoring" if "widths" in config.study else "online"
    if "encoder" in config:
        return "neural"
    return "conversions" if config.model._target_.endswith("Conversions") else None


def _listed(section: DictConfig, key: str) -> list[float]:
    value = section[key]
    values = list(value) if OmegaConf.is_list(value) else [] if value is None else [value]
    if not all(isinstance(each, int | float) for each in values):
        raise ValueError(f"select.{key}={value} must be a list of numbers, such as [1,2,3].")
    return values
