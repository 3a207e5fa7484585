"""What the commands on Hydra's config groups share: running a task, and building from a config."""

import contextlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchhawkes as th


def launch(command: str, run: Callable[[DictConfig, Path], None], arguments: list[str]) -> None:
    """Call ``run`` with the config and the folder of each job that ``arguments`` ask for."""
    original = list(sys.argv)
    failures: list[tuple[Path, BaseException]] = []

    @hydra.main(config_path="pkg://torchhawkes.configs", config_name=command, version_base="1.3")
    def task(config: DictConfig) -> None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            # Lightning starts further processes by running the whole command again.
            with mock.patch.object(sys, "argv", original):
                run(config, folder)
        except (ValueError, OSError, InstantiationException) as error:
            # Kept from Hydra, which would add lines of its own. A sweep goes on to its next run.
            is_wrapped = isinstance(error, InstantiationException)
            failures.append((folder, (is_wrapped and error.__cause__) or error))
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if a mistake left it empty

    # Hydra reads sys.argv itself, and prints its own tracebacks unless asked to raise.
    argv = mock.patch.object(sys, "argv", [f"torchhawkes {command}", *arguments])
    try:
        with argv, mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            task()
    except OverrideParseException as error:
        raise ValueError(
            f"Cannot parse {error.override!r}. Write key=value, and put a value with commas, "
            "brackets or other signs in quotes: \"data.path='a (1).csv'\"."
        ) from error
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error).split("Config search path")[0].split("full_key")[0]
        raise ValueError(f"{reason} (See torchhawkes {command} --help.)") from error
    if failures:
        is_sweep = {"-m", "--multirun"} & set(arguments)
        reasons = [
            f"Run {folder.name}: {why}" if is_sweep else str(why) for folder, why in failures
        ]
        raise ValueError(" ".join(reasons)) from failures[0][1]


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
    defaults: tuple[Any, ...] = (None, [], "time", "day", "count", "error")
    stray = [key for key, value in options.items() if value not in defaults]
    if path is None and (simulation is None or stray):
        setting = f"data.{stray[0]} describes a file" if stray else "There is nothing to fit"
        raise ValueError(f"{setting}. Pass data.path=events.csv.")
    return None if path is None else str(path), options, simulation


def observed(config: DictConfig) -> "tuple[th.Events | th.Counts, th.Hawkes | None]":
    """The events or their counts, and the model behind them if they are simulated."""
    path, options, simulation = data(config)
    found: Any
    if path is None:
        if config.cells.size is not None:
            raise ValueError("cells.size needs places. Pass data.path=quakes.csv.")
        found, truth = simulated(simulation, config.seed)
    else:
        impact, space = (build(config.model.get(part)) for part in ("impact", "space"))
        needed = [*([impact.name] if impact else []), *([space.x, space.y] if space else [])]
        found, truth = from_file(path, options, needed, config.cells), None
    if config.censor.width is not None:
        from torchhawkes.analysis.censoring import censor

        found = censor(exact(found), config.censor.width, config.censor.share, config.seed)
    return found, truth


def events(config: DictConfig) -> "tuple[th.Events, th.Hawkes | None]":
    """As `observed`, for what needs exact times."""
    found, truth = observed(config)
    return exact(found), truth


def exact(found: Any) -> "th.Events":
    if isinstance(found, th.Counts):
        raise ValueError("This needs exact times. Leave out data=counts, resolution and censor.")
    return found


def simulated(simulation: dict[str, Any], seed: int) -> "tuple[th.Events, th.Hawkes]":
    truth = build(simulation["truth"])
    return truth.simulate(simulation["end"], seed, sequences=simulation["sequences"]), truth


def from_file(path: str, options: dict[str, Any], marks: list[str], cells: Any) -> Any:
    """Events with these ``marks`` at least, or `Counts` if times are binned or rounded."""
    if "counts" in options:
        return th.read_counts(path, **options)
    options, has_cells = dict(options), cells and cells["size"] is not None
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
