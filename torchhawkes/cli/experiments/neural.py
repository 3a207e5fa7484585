"""``torchhawkes fit experiment=gru``: a neural sequence model, under Lightning."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

import torchhawkes as th
from torchhawkes.cli import configured, devices, inputs, results, sequence_results, splits
from torchhawkes.cli.configured import plain
from torchhawkes.data.readers.easytpp import SPLITS
from torchhawkes.runtime import files, signals
from torchhawkes.trainers.fingerprints import of_data
from torchhawkes.trainers.lightning.building import build_trainer, quiet_lightning, watching_ranks
from torchhawkes.trainers.lightning.checkpoints import KEY, read_checkpoint
from torchhawkes.trainers.lightning.neural import SequenceDataModule, SequenceModule

DEFAULTS = {
    "layers",
    "dropout",
    "heads",
    "residual",
    "bins",
    "pooled",
    "factored",
    "resolution",
    "marks",
}
# The keys that release 0.1 lacks, with the values that give its model.
LATER: dict[str, dict[str, Any]] = {
    "encoder": {"residual": False},
    "head": {"bins": 0, "pooled": False, "factored": False, "resolution": None, "marks": 0},
}


def run(config: DictConfig, folder: Path) -> float | None:
    """Returns the dev split's NLL per event."""
    if config.trainer._target_ != "torchhawkes.trainers.lightning.neural.SequenceModule":
        raise ValueError("A neural model has a trainer of its own. Leave trainer= out.")
    if configured.penalty(config) or config.select.components or config.select.factors:
        raise ValueError("A neural model takes no penalty or select. Use trainer.weight_decay.")
    options = configured.build({n: x for n, x in plain(config.trainer).items() if n != "_target_"})
    batch_size, resume = options.pop("batch_size"), options.pop("resume")
    kept = folder / "checkpoints" / "last.ckpt"
    if config.overwrite and resume is None and files.is_leader():
        kept.unlink(missing_ok=True)
    resume = resume or (kept if kept.exists() else None)
    resumed = None if resume is None else read_checkpoint(resume)
    (train, dev, test), truth = _data(config)
    data = SequenceDataModule(train, dev, test, batch_size, config.seed, options.pop("chunk", None))
    names = ("learning_rate", "weight_decay", "averaging", "patience")
    own = {n: options.pop(n) for n in (*names, "optimizer", "lr_scheduler") if n in options}
    with torch.random.fork_rng(), quiet_lightning(), watching_ranks(), signals.put_off():
        torch.manual_seed(config.seed)
        module = SequenceModule(_model(config, data, truth is None, resumed), **own)
        if config.trainer.resume is None:
            words = {name: str(config[name]) for name in ("encoder", "head", "seed")}
            words |= {name: str(config.trainer[name]) for name in (*names, "batch_size")}
            module.identity = {"model": words, "data": of_data(data.splits["train"])}
        options = devices.for_lightning(config, {"default_root_dir": str(folder), **options})
        is_kept = options.get("enable_checkpointing") is not False
        trainer = build_trainer(options, devices.chosen(config), kept if is_kept else None)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        module.keep_best(str(folder))
    if not trainer.is_global_zero:
        return None
    if module.model.description()["family"] is None:  # later commands build it from the config
        with open_dict(config):
            config.encoder.update(_supplied(config, data))
    settings = configured.as_yaml(config)
    summary = sequence_results.report(module, data, truth, folder, settings, config.report)
    results.announce(folder, config.report)
    return summary["held_out"]


def _data(config: DictConfig) -> tuple[Iterable[th.Events], th.Hawkes | None]:
    """The three splits, and the truth if they are simulated."""
    path, options, _ = inputs.data(config)
    if splits.is_easytpp(path, options):
        return (inputs.easytpp(str(path), name, options) for name in SPLITS), None
    if options["resolution"] is not None:
        raise ValueError("A neural model takes the tick as head.resolution, not data.resolution.")
    events, truth = inputs.events(config)
    return splits.for_a_network(events, config.held_out, config.split_seed), truth


def _model(
    config: DictConfig, data: SequenceDataModule, skip_first: bool, resumed: dict[str, Any] | None
) -> th.nn.SequenceModel:
    """It starts from the training split. Every mark that was read is an input."""
    train = data.splits["train"]
    marks = list(train.marks) if config.data.marks else []
    sizes = {"num_types": data.num_types, "time_scale": data.time_scale}
    if resumed and resumed[KEY]["version"] == 1:
        _as_released(config, resumed["state_dict"])
    for part, kind in (("encoder", th.nn.GRU), ("head", th.nn.HawkesHead)):
        _drop_unknown(config, part, kind)
    encoder = configured.build(config.encoder, **_supplied(config, data))
    model = th.nn.SequenceModel(
        encoder, configured.build(config.head, **sizes), skip_first, marks=marks
    )
    return model.initialize(train)


def _supplied(config: DictConfig, data: SequenceDataModule) -> dict[str, Any]:
    """Those of the encoder's arguments that the data decide."""
    offered: dict[str, Any] = {"num_types": data.num_types, "time_scale": data.time_scale}
    offered |= {"inputs": len(data.splits["train"].marks)} if config.data.marks else {}
    known = inspect.signature(hydra.utils.get_object(config.encoder._target_)).parameters
    takes_all = any(own.kind is own.VAR_KEYWORD for own in known.values())
    return {name: own for name, own in offered.items() if takes_all or name in known}


def _as_released(config: DictConfig, state: dict[str, torch.Tensor]) -> None:
    """Build the model of a checkpoint from release 0.1, whose defaults were other than today's."""
    for part, values in LATER.items():
        config[part].update({name: own for name, own in values.items() if name in config[part]})
    if "model.head.linear.weight" in state and not _is_given("encoder.hidden_size"):
        config.encoder.hidden_size = state["model.head.linear.weight"].shape[1]


def _drop_unknown(config: DictConfig, part: str, kind: type) -> None:
    """Another class than ``kind`` need not take the options that only the defaults set."""
    made = hydra.utils.get_object(config[part]._target_)
    known = inspect.signature(made).parameters
    is_heir = isinstance(made, type) and issubclass(made, kind)
    if not (is_heir and any(own.kind is own.VAR_KEYWORD for own in known.values())):
        with open_dict(config):
            for name in (config[part].keys() - known.keys()) & DEFAULTS:
                if not _is_given(f"{part}.{name}"):
                    config[part].pop(name, None)


def _is_given(key: str) -> bool:
    return any(word.lstrip("+").startswith(f"{key}=") for word in HydraConfig.get().overrides.task)
