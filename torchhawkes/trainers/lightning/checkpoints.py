"""Checkpoints: Lightning's own format, plus a versioned entry that describes the model.

The format: Lightning's format. Its `torchhawkes` entry holds the version, the model as
`models.storage` describes it, the schedule, what was being fitted, and the sums of an unfinished
epoch. It loads with `weights_only=True`. In version 1, only that entry has the parts' settings.
"""

import inspect
import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchhawkes.core.state import SETTINGS, Stateful
from torchhawkes.losses import LSE, NLL, Loss, StratifiedLSE, StratifiedNLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, storage
from torchhawkes.runtime import files
from torchhawkes.trainers.fingerprints import require_same

FORMAT_VERSION = 2
KEY = "torchhawkes"
LOSSES = {kind.__name__: kind for kind in (LSE, NLL, StratifiedLSE, StratifiedNLL)}


class WholeFiles(TorchCheckpointIO):
    """Lightning's own writes go through a temporary folder, and a kill can cut the move short."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        torch.save(checkpoint, data := io.BytesIO())
        files.write_whole(path, data.getvalue())


def last_checkpoint(folder: Path, name: str = "last.ckpt") -> ModelCheckpoint:
    """A callback that keeps this file up to date after each epoch."""
    callback = ModelCheckpoint(folder, filename=Path(name).stem, enable_version_counter=False)
    callback.FILE_EXTENSION = Path(name).suffix
    return callback


def entry(model: Hawkes | None, schedule: dict[str, Any]) -> dict[str, Any]:
    """Our part of a checkpoint: plain data and tensors only."""
    try:
        description, tensors = ({}, {}) if model is None else storage.describe(model)
    except ValueError:  # a part holds code. It still resumes, from Lightning's own entry
        description, tensors = {}, {}
    return {
        "version": FORMAT_VERSION,
        "model": description,
        "tensors": tensors,
        "schedule": schedule,
    }


def checked_entry(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        raise ValueError("torchhawkes did not write this checkpoint.")
    files.require_version(checkpoint[KEY]["version"], FORMAT_VERSION, "The checkpoint")
    return dict(checkpoint[KEY])


def require_own(checkpoint: dict[str, Any], module: Any) -> None:
    """Refuse to resume another fit than that of the module's ``identity``."""
    path = getattr(module._trainer, "ckpt_path", "")
    require_same(checked_entry(checkpoint).get("subject", {}), module.identity, path)


def require_same_structure(checkpoint: dict[str, Any], module: Any) -> None:
    """Refuse a checkpoint whose tensors the module has no place for."""
    theirs, ours = (
        {name: list(value.shape) for name, value in state.items()}
        for state in (checkpoint["state_dict"], module.state_dict())
    )
    names = (name for name in {**theirs, **ours} if not name.endswith(SETTINGS))
    if name := next((name for name in names if theirs.get(name) != ours.get(name)), None):
        raise ValueError(
            f"{module.trainer.ckpt_path} holds another model, from another fit: {name} is "
            f"{theirs.get(name, 'absent')} there, and {ours.get(name, 'absent')} here. Build the "
            "same model, with the same mask, to resume."
        )


def upgrade(checkpoint: dict[str, Any], model: Hawkes) -> None:
    """Version 1 has the parts' settings in our entry alone. Put them into its ``state_dict``."""
    if (saved := checkpoint[KEY])["version"] == 1 and saved["model"]:
        rebuilt = dict(
            storage.rebuild(Hawkes, saved["model"], saved["tensors"]).named_modules(prefix="model")
        )
        for path, own in model.named_modules(prefix="model"):
            if isinstance(own, Stateful) and type(rebuilt.get(path)) is type(own):
                checkpoint["state_dict"][f"{path}.{SETTINGS}"] = rebuilt[path].get_extra_state()


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A whole checkpoint of ours, on the CPU. Nothing in the file is run."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch writes its checksums, and never reads them
            if name := archive.testzip():
                raise zipfile.BadZipFile(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        checked_entry(checkpoint)
    except (FileNotFoundError, ValueError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except (
        zipfile.BadZipFile,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
    ):
        raise ValueError(f"Cannot load {path}: it is damaged, or is no checkpoint.") from None
    return dict(checkpoint)


def load_checkpoint(path: str | os.PathLike[str]) -> Hawkes:
    """The model in a checkpoint."""
    return _model(read_checkpoint(path)[KEY], path, "pass resume=path")


def module_settings(
    loss: Loss, penalty: Penalty, learning_rate: float, halvings: int, tolerance: float
) -> dict[str, Any]:
    """A `HawkesModule`'s arguments as plain data. Of a user's own loss, only the name is kept."""
    kind, own = type(loss), None
    if LOSSES.get(kind.__name__) is kind:
        own = {
            name: getattr(loss, name)
            for name in inspect.signature(kind).parameters
            if name in vars(loss)
        }
    return {
        "loss": [kind.__name__, own],
        "penalty": {n: x if n == "groups" else float(x) for n, x in vars(penalty).items()},
        "learning_rate": float(learning_rate),
        "halvings": int(halvings),
        "tolerance": float(tolerance),
    }


def module_arguments(path: Any, wanted: set[str]) -> dict[str, Any]:
    """The ``wanted`` arguments of the `HawkesModule` in a checkpoint.

    A checkpoint from release 0.1 holds only the model, so the rest keep their defaults.
    """
    saved = read_checkpoint(path)[KEY]
    found = {name: own for name, own in saved.get("module", {}).items() if name in wanted}
    if "model" in wanted:
        found["model"] = _model(saved, path, "pass it as model=")
    if "loss" in found:
        name, settings = found["loss"]
        if settings is None or name not in LOSSES:
            raise ValueError(f"Cannot load {path}: its loss is your own {name}. Pass it as loss=.")
        found["loss"] = LOSSES[name](**settings)
    if "penalty" in found:
        found["penalty"] = Penalty(**found["penalty"])
    return found


def _model(saved: dict[str, Any], path: object, fix: str) -> Hawkes:
    try:
        if not saved["model"]:
            raise ValueError(f"its model has parts of your own. Build it, and {fix}.")
        return storage.rebuild(Hawkes, saved["model"], saved["tensors"])
    except (ValueError, LookupError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
