"""Checkpoints: Lightning's own format, plus a versioned entry that describes the model.

The format: Lightning's format. Its `torchhawkes` entry holds the version, the kind of module, its
settings, the model as its saved file describes it, the schedule, what was being fitted, and the
sums of an unfinished epoch. It loads with `weights_only=True`. In version 1, only that entry has
the parts' settings. Before version 3 it names no kind, and does not describe a sequence model.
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
from torchhawkes.trainers.lightning import places

FORMAT_VERSION = 3
KEY = "torchhawkes"
LOSSES = {kind.__name__: kind for kind in (LSE, NLL, StratifiedLSE, StratifiedNLL)}


class WholeFiles(TorchCheckpointIO):
    """Lightning's own writes go through a temporary folder, and a kill can cut the move short."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        torch.save(checkpoint, data := io.BytesIO())
        places.write(path, data.getvalue())

    def load_checkpoint(self, path: Any, *others: Any, **options: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class Last(ModelCheckpoint):
    """Lightning refuses two of one class with like settings, and a user may have one too."""


def last_checkpoint(place: places.Place) -> ModelCheckpoint:
    """A callback that keeps this file up to date after each epoch."""
    folder, name = os.path.split(place)
    callback = Last(folder or ".", filename=Path(name).stem, enable_version_counter=False)
    callback.FILE_EXTENSION = Path(name).suffix
    return callback


def described(model: Hawkes) -> dict[str, Any]:
    """The model's part of our entry: plain data and tensors only."""
    try:
        description, tensors = storage.describe(model)
    except ValueError:  # a part holds code. It still resumes, from Lightning's own entry
        description, tensors = {}, {}
    return {"model": description, "tensors": tensors}


def kind_of(checkpoint: dict[str, Any]) -> str:
    """The class of module that wrote it."""
    is_neural = any(name.startswith("averaged.") for name in checkpoint["state_dict"])
    return str(checkpoint[KEY].get("kind", "SequenceModule" if is_neural else "HawkesModule"))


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


def read_checkpoint(path: Any) -> dict[str, Any]:
    """A whole checkpoint of ours, on the CPU. Nothing in the file is run."""
    try:
        data = path.read() if hasattr(path, "read") else places.read(path)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # torch never reads its checksums
            if name := archive.testzip():
                raise zipfile.BadZipFile(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            checkpoint = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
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
    """The `Hawkes` model in a checkpoint."""
    checkpoint = read_checkpoint(path)
    try:
        if (kind := kind_of(checkpoint)) != "HawkesModule":
            raise ValueError(f"it belongs to a {kind}. Use that class's load_from_checkpoint.")
        return saved_hawkes(checkpoint, "pass resume=path")
    except (ValueError, LookupError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def module_settings(
    loss: Loss, penalty: Penalty, learning_rate: float | None, halvings: int, tolerance: float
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
        "learning_rate": learning_rate and float(learning_rate),
        "halvings": int(halvings),
        "tolerance": float(tolerance),
    }


def module_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `module_settings`, for any of them."""
    found = dict(settings)
    if "loss" in found:
        name, own = found["loss"]
        if own is None or name not in LOSSES:
            raise ValueError(f"its loss is your own {name}. Pass it as loss=.")
        found["loss"] = LOSSES[name](**own)
    if "penalty" in found:
        found["penalty"] = Penalty(**found["penalty"])
    return found


def saved_hawkes(checkpoint: dict[str, Any], fix: str) -> Hawkes:
    if not (saved := checkpoint[KEY])["model"]:
        raise ValueError(f"its model has parts of your own. Build it, and {fix}.")
    return storage.rebuild(Hawkes, saved["model"], saved["tensors"])
