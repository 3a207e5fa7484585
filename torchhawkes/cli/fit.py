"""``torchhawkes fit``, on Hydra's config groups."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchhawkes as th


def main(arguments: list[str]) -> None:
    original = list(sys.argv)
    failures: list[tuple[Path, BaseException]] = []

    @hydra.main(config_path="pkg://torchhawkes.configs", config_name="fit", version_base="1.3")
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
    argv = mock.patch.object(sys, "argv", ["torchhawkes fit", *arguments])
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
        raise ValueError(f"{reason} (See torchhawkes fit --help.)") from error
    if failures:
        is_sweep = {"-m", "--multirun"} & set(arguments)
        reasons = [
            f"Run {folder.name}: {why}" if is_sweep else str(why) for folder, why in failures
        ]
        raise ValueError(" ".join(reasons)) from failures[0][1]


def run(config: DictConfig, folder: Path) -> None:
    """One fit, with its results in ``folder``."""
    from torchhawkes.cli import results

    if (folder / results.MODEL).exists() and not config.overwrite:
        raise ValueError(f"{folder} holds an earlier fit. Pass another out, or overwrite=true.")
    trainer = _build(config.trainer, loss=_build(config.loss))
    if isinstance(trainer, th.trainers.Lightning):
        trainer.options.setdefault("default_root_dir", str(folder))
    kernel = _build(config.kernel)
    events, truth = _events(config)
    model = _build(config.model, num_types=events.num_types, kernel=kernel)
    result = th.fit(model, events, trainer)
    results.report(result, events, truth, folder, OmegaConf.to_yaml(config, resolve=True))


def _events(config: DictConfig) -> "tuple[th.Events, th.Hawkes | None]":
    """The events, and the model behind them if they are simulated."""
    options: Any = OmegaConf.to_container(config.data, resolve=True)
    path, simulation = options.pop("path"), options.pop("simulate", None)
    if path is not None:
        return _build({"_target_": "torchhawkes.read_events", **options}, path=str(path)), None
    stray = [key for key, value in options.items() if value not in (None, [], "time", "day")]
    if simulation is None or stray:
        setting = f"data.{stray[0]} describes a file" if stray else "There is nothing to fit"
        raise ValueError(f"{setting}. Pass data.path=events.csv.")
    truth = _build(simulation["truth"])
    return truth.simulate(simulation["end"], config.seed, sequences=simulation["sequences"]), truth


def _build(node: Any, **arguments: Any) -> Any:
    return hydra.utils.instantiate(node, _convert_="all", **arguments)
