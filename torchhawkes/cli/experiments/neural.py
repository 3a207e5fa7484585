"""``torchhawkes fit experiment=gru``: a neural sequence model, under Lightning."""

import inspect
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

import torchhawkes as th
from torchhawkes.cli import configured, devices, inputs, results, splits
from torchhawkes.cli.configured import plain
from torchhawkes.runtime import signals
from torchhawkes.trainers.fingerprints import of_data
from torchhawkes.trainers.lightning.building import build_trainer, quiet_lightning
from torchhawkes.trainers.lightning.checkpoints import KEY, read_checkpoint
from torchhawkes.trainers.lightning.neural import SequenceDataModule, SequenceModule

# The keys that release 0.1 lacks, with the values that give its model.
LATER: dict[str, dict[str, Any]] = {
    "encoder": {"residual": False},
    "head": {"bins": 0, "pooled": False, "factored": False, "resolution": None, "marks": 0},
}


def run(config: DictConfig, folder: Path) -> None:
    options = plain(config.trainer)
    if options.pop("_target_") != "torchhawkes.trainers.lightning.neural.SequenceModule":
        raise ValueError("A neural model has a trainer of its own. Leave trainer= out.")
    if configured.penalty(config) or config.select.components or config.select.factors:
        raise ValueError("A neural model takes no penalty or select. Use trainer.weight_decay.")
    batch_size, resume = options.pop("batch_size"), options.pop("resume")
    kept = folder / "checkpoints" / "last.ckpt"
    if config.overwrite and resume is None:
        kept.unlink(missing_ok=True)
    resume = resume or (kept if kept.exists() else None)
    resumed = None if resume is None else read_checkpoint(resume)
    data, truth = _data(config, batch_size)
    names = ("learning_rate", "weight_decay", "averaging", "patience")
    with torch.random.fork_rng(), quiet_lightning(), signals.put_off():
        torch.manual_seed(config.seed)
        model = _model(config, data, truth is None, resumed)
        module = SequenceModule(model, **{name: options.pop(name) for name in names})
        if config.trainer.resume is None:
            parts = {name: str(config[name]) for name in ("encoder", "head", "seed")}
            parts |= {name: str(config.trainer[name]) for name in (*names, "batch_size")}
            module.identity = {"model": parts, "data": of_data(data.splits["train"])}
        options = devices.for_lightning(config, {"default_root_dir": str(folder), **options})
        trainer = build_trainer(options, devices.chosen(config))
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return
    epochs = len(module.history)
    message = (
        f"Kept epoch {1 + module.history.index(max(module.history))} of {epochs}." if epochs else ""
    )
    if not module.converged:
        message += " The dev split was still gaining. Raise trainer.max_epochs."
    scores = {name: model.evaluate(data.splits[name]) for name in ("dev", "test")}
    summary = {
        "version": results.SUMMARY_VERSION,
        "num_events": len(data.splits["train"]),
        "num_types": data.num_types,
        "type_names": data.type_names,
        "converged": module.converged,
        "message": message.strip(),
        "device": str(trainer.strategy.root_device),
        **scores,
    }
    results.save(model, summary, folder, configured.as_yaml(config))
    print(f"\n{len(data.splits['train']):,} training events. {summary['message']}")
    print(f"It ran on {summary['device']}.\n")
    print(f"{'':<26}{'dev':>10}{'test':>10}")
    for measure in scores["dev"]:
        print(f"{measure:<26}{scores['dev'][measure]:>10.4f}{scores['test'][measure]:>10.4f}")
    if truth is not None:
        dev, test = (-th.losses.NLL()(truth, data.splits[name]).item() for name in scores)
        print(f"{'the truth, per event':<26}{dev:>10.4f}{test:>10.4f}")
    if config.report:
        _report(module, data.splits["test"], folder)
    print(f"\nSaved in {folder}" + f". Open {results.REPORT} there." * config.report)


def _data(config: DictConfig, batch_size: int) -> tuple[SequenceDataModule, th.Hawkes | None]:
    path, options, _ = inputs.data(config)
    if splits.is_easytpp(path, options):
        return SequenceDataModule.from_easytpp(str(path), batch_size, config.seed), None
    if options["resolution"] is not None:
        raise ValueError("A neural model takes the tick as head.resolution, not data.resolution.")
    events, truth = inputs.events(config)
    return SequenceDataModule(
        *splits.three_ways(events, config.seed), batch_size, config.seed
    ), truth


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
    encoder = configured.build(config.encoder, **sizes, **({"inputs": len(marks)} if marks else {}))
    model = th.nn.SequenceModel(
        encoder, configured.build(config.head, **sizes), skip_first, marks=marks
    )
    return model.initialize(train)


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
            for name in LATER[part].keys() - known.keys():
                if not _is_given(f"{part}.{name}"):
                    config[part].pop(name, None)


def _is_given(key: str) -> bool:
    return any(word.lstrip("+").startswith(f"{key}=") for word in HydraConfig.get().overrides.task)


def _report(module: SequenceModule, test: th.Events, folder: Path) -> None:
    path, notes = folder / results.REPORT, [results.HELD_OUT]
    if not module.converged:
        notes.append("The dev split was still gaining when the training ended.")
    print("", th.report(module.model, test, path, notes=notes, overwrite=True), sep="\n")
