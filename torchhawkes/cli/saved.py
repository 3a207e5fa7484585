"""What ``simulate``, ``forecast`` and ``report`` share: a saved model, and the data for it."""

import sys
from pathlib import Path
from typing import Any

import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import inputs, splits
from torchhawkes.cli.configured import plain


def model(config: DictConfig) -> Any:
    from torchhawkes.cli import models

    if config.run is None:
        raise ValueError("Name a fit: run=<its out folder, or a model file>.")
    return models.saved(config.run, _own_encoder(config))


def _own_encoder(config: DictConfig) -> Any:
    """That of the run's config, only if the command names its module in ``imports``."""
    encoder = settings(config).get("encoder") or {}
    module = str(encoder.get("_target_", "")).rpartition(".")[0]
    if module not in ([config.imports] if isinstance(config.imports, str) else config.imports):
        if module and not module.startswith("torchhawkes."):
            raise ValueError(f"The encoder is your own. To have it built, pass imports={module}.")
        return None
    made = getattr(sys.modules[module], encoder["_target_"].rpartition(".")[2], None)
    if not (isinstance(made, type) and issubclass(made, torch.nn.Module)):
        raise ValueError(f"{encoder['_target_']} is no torch module.")
    return made(**{name: own for name, own in encoder.items() if name != "_target_"})


def settings(config: DictConfig) -> dict[str, Any]:
    """Those of the fit, if they lie beside its model. They are plain data, and nothing is built."""
    path = Path(str(config.run)).expanduser()
    path = (path if path.is_dir() else path.parent) / "config.yaml"
    try:
        found = yaml.safe_load(path.read_bytes()) if path.is_file() else {"data": {}}
    except yaml.YAMLError:
        found = None
    if not (isinstance(found, dict) and isinstance(found.get("data"), dict)):
        raise ValueError(f"{path} is damaged. Remove it, and describe the data with data.path.")
    return found


def _given_keys() -> list[str]:
    return [word.lstrip("+").split("=")[0] for word in HydraConfig.get().overrides.task]


def is_fitted_data(config: DictConfig) -> bool:
    """Whether `data` gives the events of the fit, since the command line names no others."""
    return not any(key.split(".")[0] == "data" for key in _given_keys())


def data(config: DictConfig, fitted: Any, as_fitted: bool = False) -> Any:
    """The fit's own file, read as it was then, except where the command line says otherwise.

    With ``as_fitted``, the command line has no say.
    """
    given = plain(config.data)
    if given["path"] is None and "truth" in given.get("simulate", ()) and not as_fitted:
        return inputs.simulated(given["simulate"], config.seed)[0]
    words = [] if as_fitted else _given_keys()
    before = settings(config)
    options = given if "data" in words or not before["data"].get("path") else before["data"]
    options = options | {name: given[name] for name in given if f"data.{name}" in words}
    options.pop("simulate", None)
    if (path := options.pop("path")) is None:
        raise ValueError("The fit names no file. Pass data.path=events.csv, or data=example, say.")
    if isinstance(fitted, th.Conversions):
        if "conversion" not in options:
            raise ValueError("This model needs a log of clicks. Pass data=clicks or data=criteo.")
        return th.read_clicks(str(path), **options | {"bits": fitted.bits})
    if isinstance(fitted, th.nn.SequenceModel) and splits.is_easytpp(path, options):
        return th.read_easytpp(str(path), "test").with_types(fitted.type_names)
    cells = before.get("cells")
    return inputs.from_file(str(path), options, [], cells, fitted).latest()


def _split_of(settings: dict[str, Any]) -> tuple[float | None, int]:
    """Before a run had a ``split_seed``, its seed chose the split, and no share changed it."""
    if "split_seed" in settings:
        return settings.get("held_out"), settings["split_seed"]
    return None, settings.get("seed", 0)


def held_out(config: DictConfig, events: "th.Events") -> "th.Events":
    """Of the events that `data` gives for a neural model's own file, those of its test split."""
    before = settings(config)
    if splits.is_easytpp(before["data"].get("path"), before["data"]):
        return events
    return splits.for_a_network(events, *_split_of(before))[2]
