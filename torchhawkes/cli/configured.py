"""Models, trainers and penalties from a config, and the config as it is saved."""

import inspect
import os
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

import torchhawkes as th

NLL = {"_target_": "torchhawkes.losses.NLL"}


def build(node: Any, **arguments: Any) -> Any:
    return hydra.utils.instantiate(node, _convert_="all", **arguments)


def plain(node: DictConfig) -> dict[str, Any]:
    """With its interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def trainer(config: DictConfig) -> Any:
    if config.trainer._target_.endswith("SequenceModule"):
        raise ValueError("trainer=neural needs an encoder. Use fit with experiment=gru, say.")
    takes_loss = (
        "loss" in inspect.signature(hydra.utils.get_class(config.trainer._target_)).parameters
    )
    loss = config.loss and build(config.loss)
    if takes_loss:
        own = build(config.trainer, loss=loss)
        if isinstance(own, th.trainers.Lightning):
            from torchhawkes.cli import devices  # torch is slow to import

            own.options = devices.for_lightning(config, own.options)
        return own
    own, given = build(config.trainer), HydraConfig.get().overrides.task
    if loss and loss.is_random and not any(key.lstrip("+").startswith("loss") for key in given):
        # That is only the default. The saved config must not name a loss that was not used.
        is_likelihood = own.losses == (th.losses.NLL,)
        config.loss = NLL if is_likelihood else None
    elif loss:
        own.require_loss(loss)
    return own


def leaves_the_choice(config: DictConfig, folder: Path) -> bool:
    """Whether the trainer and the loss are only defaults, which `fit`'s own choice replaces."""
    hydra_config = HydraConfig.get()
    words = (word.lstrip("+~") for word in hydra_config.overrides.task)
    chosen = hydra_config.runtime.choices
    if any(word.startswith(("trainer", "loss")) for word in words) or chosen.get("experiment"):
        return False
    if chosen.get("trainer") == "lbfgs":  # by a model that suits the likelihood
        return True
    # Only Lightning spreads over several processes by itself, or resumes its own checkpoint.
    is_lightning = int(os.environ.get("WORLD_SIZE", 1)) > 1 or (
        (folder / "checkpoints" / "last.ckpt").exists() and not config.overwrite
    )
    return (
        chosen.get("trainer") == "lightning" and config.data.path is not None and not is_lightning
    )


def default_trainer(config: DictConfig) -> Any:
    """The trainer of `fit` when none is named. ``config`` names it from now on."""
    config.trainer = {"_target_": "torchhawkes.trainers.Auto", "seed": config.seed}
    config.loss = NLL
    return th.trainers.Auto(config.seed, penalty(config))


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


def require_new(config: DictConfig, *paths: Path) -> None:
    if not config.overwrite and (path := next((own for own in paths if own.exists()), None)):
        raise ValueError(
            f"{path.parent} holds an earlier {path.name}. Pass another out, or overwrite=true."
        )
