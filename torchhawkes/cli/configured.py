"""What the commands on Hydra's config groups share: running a task, and building from a config."""

import inspect
import os
from pathlib import Path
from typing import Any

import hydra
import yaml
from omegaconf import DictConfig, OmegaConf

import torchhawkes as th

READER_DEFAULTS: tuple[Any, ...] = (None, [], "time", "day", "count", "error")


def build(node: Any, **arguments: Any) -> Any:
    return hydra.utils.instantiate(node, _convert_="all", **arguments)


def trainer(config: DictConfig) -> Any:
    if config.trainer._target_.endswith("SequenceModule"):
        raise ValueError("trainer=neural needs an encoder. Use fit with experiment=gru, say.")
    takes_loss = (
        "loss" in inspect.signature(hydra.utils.get_class(config.trainer._target_)).parameters
    )
    return build(config.trainer, **({"loss": build(config.loss)} if takes_loss else {}))


def model(
    config: DictConfig, events: "th.Events", groups: int | None = None, **kernel: Any
) -> "th.Hawkes":
    """A new model for ``events``. ``kernel`` overrides its arguments, and ``groups`` a rank."""
    parts = {"kernel": build(config.kernel, **kernel), "baseline": baseline(config, events)}
    if config.adjacency:
        if config.model.adjacency is not None:
            raise ValueError("model.adjacency starts a dense adjacency. Leave one of them out.")
        given: dict[str, Any] = (
            {"type_names": events.type_names} if "path" in config.adjacency else {}
        )
        given |= {key: groups for key in ("groups", "rank") if groups and key in config.adjacency}
        parts["adjacency"] = build(config.adjacency, _partial_=True)(**given)
    return build(config.model, num_types=events.num_types, **parts)


def baseline(config: DictConfig, events: "th.Events") -> Any:
    reads_file = "path" in config.baseline
    if reads_file and config.baseline.path is None:
        raise ValueError("The covariates need a table. Pass baseline.path=covariates.csv.")
    # A partial, because Hydra would take the events, a dataclass, for more config.
    return build(config.baseline, _partial_=True)(**({"events": events} if reads_file else {}))


def penalty(config: DictConfig) -> "th.penalties.Penalty":
    return th.penalties.Penalty(**config.penalty)


def data(config: DictConfig) -> tuple[str | None, dict[str, Any], dict[str, Any]]:
    """The path, the other arguments of its reader, and what to simulate if there is no path."""
    options: Any = OmegaConf.to_container(config.data, resolve=True)
    path, simulation = options.pop("path"), options.pop("simulate", None)
    if "conversion" in options:
        raise ValueError("This data is a log of clicks. Pass model=conversion.")
    stray = [key for key, value in options.items() if value not in READER_DEFAULTS]
    if path is None and (simulation is None or stray):
        setting = f"data.{stray[0]} describes a file" if stray else "There is nothing to fit"
        raise ValueError(f"{setting}. Pass data.path=events.csv.")
    return None if path is None else str(path), options, simulation


def observed(config: DictConfig, fitted: Any = None) -> "tuple[Any, th.Hawkes | None]":
    """Events, a store or counts to suit any ``fitted`` model, and the truth if it is known."""
    path, options, simulation = data(config)
    found: Any
    if path is None:
        if config.cells.size is not None:
            raise ValueError("cells.size needs places. Pass data.path=quakes.csv.")
        found, truth = simulated(simulation, config.seed)
    else:
        impact, space = (build(config.model.get(part)) for part in ("impact", "space"))
        needed = [*([impact.name] if impact else []), *([space.x, space.y] if space else [])]
        needed, path = fitted.mark_names if fitted else needed, path.replace("{rank}", str(rank()))
        found, truth = from_file(path, options, needed, config.cells, fitted), None
    if config.censor.width is not None:
        from torchhawkes.analysis.censoring import censor

        found = censor(exact(found), config.censor.width, config.censor.share, config.seed)
    return found, truth


def events(config: DictConfig) -> "tuple[th.Events, th.Hawkes | None]":
    """As `observed`, for what needs exact times."""
    found, truth = observed(config)
    return exact(found), truth


def exact(found: Any) -> "th.Events":
    if isinstance(found, th.Store):
        raise ValueError("This needs events in memory. Pass the file in place of the store.")
    if isinstance(found, th.Counts):
        raise ValueError("This needs exact times. Leave out data=counts, resolution and censor.")
    return found


def simulated(simulation: dict[str, Any], seed: int) -> "tuple[th.Events, th.Hawkes]":
    truth = build(simulation["truth"])
    return truth.simulate(simulation["end"], seed, sequences=simulation["sequences"]), truth


def rank() -> int:
    """This process's, under torchrun."""
    return int(os.environ.get("RANK", 0))


def from_file(
    path: str, options: dict[str, Any], marks: list[str], cells: Any, fitted: Any = None
) -> Any:
    """Events with these ``marks`` at least, a store, or `Counts` if times are binned or rounded.

    A ``fitted`` model supplies the unit, the types and the origin.
    """
    from torchhawkes.cli.models import require_no_options
    from torchhawkes.data.store_files import is_store

    if is_store(path):
        stray = {name: x for name, x in options.items() if x not in READER_DEFAULTS}
        require_no_options(path, stray | {"cells": cells and cells["size"]})
        return th.Store(path)
    options = dict(options)
    if fitted is not None:
        options["unit"] = fitted.unit or options["unit"]
        if options["type"] is not None:
            options["type_names"] = fitted.type_names
        if (
            fitted.baseline.family != "constant"
            and options.get("start", 0) is None
            and "counts" not in options
        ):
            options["start"] = fitted.origin
    if "counts" in options:
        return th.read_counts(path, **options)
    has_cells = cells and cells["size"] is not None
    resolution, rounding = options.pop("resolution", None), options.pop("rounding", None)
    given = options["marks"] if isinstance(options["marks"], list) else [options["marks"]]
    needed = [*marks, *([cells["x"], cells["y"]] if has_cells else [])]
    options["marks"] = given + [
        name for name in dict.fromkeys(needed) if name not in map(str, given)
    ]
    if has_cells and options["type"] is not None:
        raise ValueError("cells.size makes the types. Leave out data.type.")
    found = th.read_events(path, **options)
    if has_cells:
        from torchhawkes.analysis.cells import as_types

        found = as_types(found, **cells)
    return (
        found
        if resolution is None
        else th.Counts.from_rounded(found, resolution, rounding or "down")
    )


def as_yaml(config: DictConfig) -> str:
    """With the data's path made absolute, so that later commands find it from anywhere."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    if (path := settings["data"]["path"]) is not None:
        settings["data"]["path"] = str(Path(str(path)).expanduser().absolute())
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def require_new(config: DictConfig, *paths: Path) -> None:
    if not config.overwrite and (path := next((own for own in paths if own.exists()), None)):
        raise ValueError(
            f"{path.parent} holds an earlier {path.name}. Pass another out, or overwrite=true."
        )
