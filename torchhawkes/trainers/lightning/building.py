"""A ``lightning.Trainer`` with our defaults and safeguards."""

import contextlib
import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch

from torchhawkes.core.checks import WorkerLost, require_float64, whole_number

MAX_EPOCHS = 200
TIMEOUT = 300.0


def build_trainer(
    chosen: dict[str, Any],
    device: torch.device,
    kept: str | Path | None = None,
    timeout: float = TIMEOUT,
) -> Any:
    """A ``lightning.Trainer`` with our defaults, which keeps any checkpoint in ``kept``."""
    from lightning.pytorch import Trainer as LightningTrainer
    from lightning.pytorch.callbacks import Checkpoint, ProgressBar
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torchhawkes.trainers.lightning.callbacks import Metrics, progress_bar
    from torchhawkes.trainers.lightning.checkpoints import last_checkpoint

    known = inspect.signature(LightningTrainer).parameters
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(f"Neither this trainer nor lightning.Trainer takes {unknown}.")
    root = chosen.get("default_root_dir")
    options = {
        **trainer_defaults(),
        "logger": root is not None and Metrics(root, name="", version=""),
        **({"max_epochs": -1} if {"max_steps", "max_time"} & set(chosen) else {}),
        **chosen,
    }
    for limit in ("max_epochs", "max_steps"):
        if options.get(limit) is not None:
            options[limit] = whole_number(limit, options[limit], least=-1)
    options |= placement(options["accelerator"], options["devices"], device)
    given = options.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    saves = any(isinstance(callback, Checkpoint) for callback in callbacks)
    if kept is not None:
        callbacks.append(last_checkpoint(kept))
        options["enable_checkpointing"] = True
    elif options.setdefault("enable_checkpointing", saves or root is not None) and not saves:
        kept = os.path.join(root or ".", "checkpoints", "last.ckpt")
        callbacks.append(last_checkpoint(kept))
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar", True) and not has_bar:
        callbacks.append(progress_bar())
    try:
        return safeguarded(LightningTrainer(callbacks=callbacks, **options), kept, timeout)
    except (MisconfigurationException, ImportError, TypeError) as error:
        raise ValueError(f"Lightning refuses these options: {error}") from None


def placement(accelerator: Any, devices: Any, device: torch.device) -> dict[str, Any]:
    """Lightning's options, for a model on ``device``. If one GPU is wanted, it is the model's."""
    if accelerator == "auto":
        accelerator = "gpu" if device.type == "cuda" else trainer_defaults()["accelerator"]
    is_own = device.type == "cuda" and accelerator in ("gpu", "cuda") and devices in (1, "1")
    return {"accelerator": accelerator, "devices": [device.index or 0] if is_own else devices}


def asks_for_float32(precision: Any) -> bool:
    """Lightning itself leaves a float64 model as it is, since 32 bits are also its default."""
    return str(precision) in ("32", "32-true")


def safeguarded(trainer: Any, kept: str | Path | None, timeout: float = TIMEOUT) -> Any:
    """With whole checkpoints, one in ``kept`` after a signal, and a limit on waiting for a rank."""
    from lightning.fabric.plugins.collectives.torch_collective import default_pg_timeout
    from lightning.pytorch.plugins.io import TorchCheckpointIO

    from torchhawkes.trainers.lightning.callbacks import Stopper
    from torchhawkes.trainers.lightning.checkpoints import WholeFiles

    require_float64(trainer.strategy.root_device)
    trainer.callbacks.append(Stopper(kept))
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = WholeFiles()
    if getattr(trainer.strategy, "_timeout", None) == default_pg_timeout:
        trainer.strategy._timeout = timedelta(seconds=timeout)
    return trainer


@contextlib.contextmanager
def watching_ranks() -> Iterator[None]:
    """Put a broken connection between ranks in plain words."""
    try:
        yield
    except RuntimeError as error:
        if not (isinstance(error, torch.distributed.DistError) or "gloo" in str(error).lower()):
            raise
        raise WorkerLost(
            "Another rank has ended, or was silent until the timeout. Start all of them again; "
            f"with a checkpoint they resume. ({str(error)[-200:]})"
        ) from error


def trainer_defaults() -> dict[str, Any]:
    """Where our defaults for ``lightning.Trainer`` differ from its own."""
    return {
        "accelerator": "gpu" if torch.cuda.is_available() else "cpu",  # Apple's has no float64
        "devices": 1,
        "max_epochs": MAX_EPOCHS,
        "enable_model_summary": False,
    }


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and the warnings that do not apply to this training loop."""
    loggers = [
        logging.getLogger(f"lightning.{p}.utilities.rank_zero") for p in ("pytorch", "fabric")
    ]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in (
            ".*LeafSpec",
            ".*logging interval",
            ".*does not have many workers",
            "Experiment logs directory",
            "Total length of `list` across ranks is zero",  # with nothing held out
            ".*callbacks used to create",
            "Checkpoint directory .* exists",
        ):
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
