"""Models, trainers and penalties from a config, and the config as it is saved."""

import inspect
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from omegaconf import DictConfig, OmegaConf

import torchhawkes as th

NLL = {"_target_": "torchhawkes.losses.NLL"}
INPUTS = (
    *("run", "start_from", "trainer.resume", "data.path", "data.windows", "data.book"),
    *("baseline.path", "adjacency.path", "model.space.region"),
)


def build(node: Any, **arguments: Any) -> Any:
    return hydra.utils.instantiate(node, _convert_="all", **arguments)


def plain(node: DictConfig) -> dict[str, Any]:
    """With its interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def trainer(config: DictConfig) -> Any:
    if config.trainer._target_.endswith("SequenceModule"):
        raise ValueError("trainer=neural needs an encoder. Use fit with experiment=gru, say.")
    loss = config.loss and build(config.loss)
    if config.trainer._target_.endswith(".Auto"):
        if loss is None or isinstance(loss, th.losses.NLL):
            config.loss = NLL  # the saved config names it
            return build(config.trainer, _partial_=True)(penalty=penalty(config))
        # Its own steps need the likelihood, so it hands over to a trainer that takes this loss.
        name = "lightning" if loss.is_random else "newton" if loss.needs_bins else "lbfgs"
        preset = yaml.safe_load((files("torchhawkes.configs") / f"trainer/{name}.yaml").read_text())
        config.trainer = {key: own for key, own in preset.items() if key != "defaults"}
    if "loss" not in inspect.signature(hydra.utils.get_class(config.trainer._target_)).parameters:
        own = build(config.trainer)
        if loss:
            own.require_loss(loss)
        elif own.losses == (th.losses.NLL,):
            config.loss = NLL
        return own
    if isinstance(own := build(config.trainer, loss=loss), th.trainers.Lightning):
        from torchhawkes.cli import devices  # torch is slow to import

        own.options = devices.for_lightning(config, own.options)
    return own


def model(
    config: DictConfig, events: "th.Events", groups: int | None = None, **kernel: Any
) -> "th.Hawkes":
    """A new model for ``events``. ``kernel`` overrides its arguments, and ``groups`` a rank."""
    parts = {"kernel": build(config.kernel, **kernel), "baseline": baseline(config, events)}
    if config.get("counting"):
        parts["counting"] = build(config.counting)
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


def as_yaml(config: DictConfig) -> str:
    """With the data's path made absolute, so that later commands find it from anywhere."""
    settings = plain(config)
    for key in ("path", "windows", "book"):
        if (path := settings["data"].get(key)) is not None:
            settings["data"][key] = str(Path(str(path)).expanduser().absolute())
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def anchor_paths(config: DictConfig, base: Path) -> None:
    """Make the paths of all inputs absolute, for a job that runs in another folder."""
    for key in INPUTS:
        if isinstance(path := OmegaConf.select(config, key), str) and "://" not in path:
            OmegaConf.update(config, key, str(base / Path(path).expanduser()))


def require_new(config: DictConfig, *paths: Path) -> None:
    if not config.overwrite and (path := next((own for own in paths if own.exists()), None)):
        raise ValueError(
            f"{path.parent} holds an earlier {path.name}. Pass another out, or overwrite=true."
        )
