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
    *("adjacency.path", "model.space.region", "model.space.background.path"),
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
    parts |= {name: build(config[name]) for name in ("counting", "recovery") if config.get(name)}
    if config.adjacency:
        if config.model.adjacency is not None:
            raise ValueError("model.adjacency starts a dense adjacency. Leave one of them out.")
        given: dict[str, Any] = (
            {"type_names": events.type_names} if "path" in config.adjacency else {}
        )
        given |= {key: groups for key in ("groups", "rank") if groups and key in config.adjacency}
        parts["adjacency"] = build(config.adjacency, _partial_=True)(**given)
    return build(config.model, num_types=events.num_types, **parts)


def baseline(config: DictConfig, events: "th.Events", key: str = "baseline") -> Any:
    node = OmegaConf.select(config, key)
    if members := [baseline(config, events, own) for own in _members(config, key)]:
        return hydra.utils.get_class(node._target_)(*members)
    reads_file = "path" in node
    if reads_file and node.path is None:
        raise ValueError(f"The covariates need a table. Pass {key}.path=covariates.csv.")
    # A partial, because Hydra would take the events, a dataclass, for more config.
    return build(node, _partial_=True)(**({"events": events} if reads_file else {}))


def _members(config: DictConfig, key: str) -> list[str]:
    """The keys of the baselines that this one is a product or a sum of."""
    if not isinstance(node := OmegaConf.select(config, key), DictConfig):
        return []
    parts = (
        name for name, own in node.items() if isinstance(own, DictConfig) and "_target_" in own
    )
    return [f"{key}.{name!s}" for name in parts if name != "rate"]


def baseline_keys(config: DictConfig, key: str = "baseline") -> list[str]:
    """That of the baseline, and those of all its members."""
    return [key, *(x for own in _members(config, key) for x in baseline_keys(config, own))]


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
    for key in (*INPUTS, *(f"{own}.path" for own in baseline_keys(config))):
        if isinstance(path := OmegaConf.select(config, key), str) and "://" not in path:
            OmegaConf.update(config, key, str(base / Path(path).expanduser()))


def require_new(config: DictConfig, *paths: Path) -> None:
    if not config.overwrite and (path := next((own for own in paths if own.exists()), None)):
        raise ValueError(
            f"{path.parent} holds an earlier {path.name}. Pass another out, or overwrite=true."
        )
