"""The Lightning trainer behind `fit`. Lightning itself is slow to import, so it loads on use."""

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

from torchhawkes.checks import positive_number, whole_number
from torchhawkes.data import Data, Events, Store
from torchhawkes.losses import Loss, StratifiedLSE
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import FitResult, Trainer, WorkerLost, checked_loss, checked_penalty
from torchhawkes.trainers.checkpoint import require_same, subject

MAX_EPOCHS = 200
TIMEOUT = 300.0


class Lightning(Trainer):
    """Adam on minibatches, with a step size that falls as the fit settles.

    The stratified LSE trains on stratified samples of pairs; the exact losses train on
    minibatches of whole sequences. See `schedule.Schedule` for the stopping rule.

    Args:
        loss: By default `StratifiedLSE`.
        learning_rate: The first step size, as a share of each parameter's natural size.
        halvings: How often it halves at least. More give a more precise fit.
        tolerance: It halves further until the steps' noise costs less than this: in nats per
            event for the NLL, and relative to a Poisson fit's error for the LSE.
        batch_size: Sequences in a minibatch, for the exact losses.
        steps_per_epoch: Steps between two looks at the stopping rule, logs and checkpoints.
        seed: For the order of the sequences.
        resume: A checkpoint to continue from.
        penalty: One of `penalties`. Noisy steps shrink the weights, but leave no exact zeros.
        split: How several ranks share the data: ``"samples"`` or ``"shards"``. See the DataModule.
        timeout: Seconds for which a rank waits for the others.
        **options: For ``lightning.Trainer``. With ``default_root_dir``, that folder receives
            ``metrics.csv`` and ``checkpoints/last.ckpt``; without it, no file is written.
    """

    takes = (Events, Store)

    def __init__(
        self,
        loss: Loss | None = None,
        learning_rate: float = 0.05,
        halvings: int = 4,
        tolerance: float = 5e-4,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        resume: str | os.PathLike[str] | None = None,
        penalty: Penalty | None = None,
        split: str = "samples",
        timeout: float = TIMEOUT,
        **options: Any,
    ) -> None:
        self.loss, self.penalty = checked_loss(loss, StratifiedLSE()), checked_penalty(penalty)
        self.learning_rate, self.halvings, self.tolerance = learning_rate, halvings, tolerance
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed
        self.resume, self.options = resume, options
        self.split, self.timeout = split, positive_number("timeout", timeout)

    def check(self, model: Hawkes) -> None:
        self.loss.check(model)

    def run(self, model: Hawkes, events: Data) -> FitResult:
        from torchhawkes.trainers.lightning.checkpoints import KEY, read_checkpoint
        from torchhawkes.trainers.lightning.data import HawkesDataModule
        from torchhawkes.trainers.lightning.module import HawkesModule

        model.check_data(events)
        resume, kept = self.resume, Path(self.checkpoint.path) if self.checkpoint else None
        if kept and kept.exists():
            resume, theirs = kept, read_checkpoint(kept)[KEY].get("subject", {})
            require_same(theirs, subject(model.initialize(events), events), kept)
        if resume is not None:
            _require_same_structure(read_checkpoint(resume), model, resume)
        device = model.device
        schedule = (self.learning_rate, self.halvings, self.tolerance)
        module = HawkesModule(model, self.loss, *schedule, self.penalty)
        data = HawkesDataModule(
            events, self.batch_size, self.steps_per_epoch, self.seed, self.split
        )
        with quiet_lightning(), watching_ranks():
            try:
                trainer = build_trainer(self.options, device, kept, self.timeout)
                trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
            finally:
                model.to(device)
        return module.result()


def build_trainer(
    chosen: dict[str, Any], device: torch.device, kept: Path | None = None, timeout: float = TIMEOUT
) -> Any:
    """A ``lightning.Trainer`` with our defaults, which keeps any checkpoint in ``kept``."""
    from lightning.pytorch import Trainer as LightningTrainer
    from lightning.pytorch.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
    from lightning.pytorch.loggers import CSVLogger
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torchhawkes.trainers.lightning.checkpoints import last_checkpoint

    known = inspect.signature(LightningTrainer).parameters
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(f"Neither this trainer nor lightning.Trainer takes {unknown}.")
    root = chosen.get("default_root_dir")
    options = {
        **trainer_defaults(),
        "logger": root is not None and CSVLogger(root, name="", version=""),
        **({"max_epochs": -1} if {"max_steps", "max_time"} & set(chosen) else {}),
        **chosen,
    }
    for limit in ("max_epochs", "max_steps"):
        if options.get(limit) is not None:
            options[limit] = whole_number(limit, options[limit], least=-1)
    if options["accelerator"] == "auto":
        options["accelerator"] = trainer_defaults()["accelerator"]
    if device.type == "cuda" and not {"accelerator", "devices"} & set(chosen):
        options["devices"] = [device.index]
    given = options.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    saves = any(isinstance(callback, Checkpoint) for callback in callbacks)
    if kept is not None:
        callbacks.append(last_checkpoint(kept.parent, kept.name))
        options["enable_checkpointing"] = True
    elif options.setdefault("enable_checkpointing", saves or root is not None) and not saves:
        callbacks.append(last_checkpoint(Path(root or ".") / "checkpoints"))
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar", True) and not has_bar:
        callbacks.append(TQDMProgressBar(refresh_rate=25))
    try:
        return safeguarded(LightningTrainer(callbacks=callbacks, **options), timeout)
    except (MisconfigurationException, ImportError, TypeError) as error:
        raise ValueError(f"Lightning refuses these options: {error}") from None


def safeguarded(trainer: Any, timeout: float = TIMEOUT) -> Any:
    """Where nothing else was chosen: whole checkpoints, and a limit on waiting for a rank."""
    from lightning.fabric.plugins.collectives.torch_collective import default_pg_timeout
    from lightning.pytorch.plugins.io import TorchCheckpointIO

    from torchhawkes.trainers.lightning.checkpoints import WholeFiles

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


def _require_same_structure(saved: dict[str, Any], model: Hawkes, path: object) -> None:
    theirs = {name: list(value.shape) for name, value in saved["state_dict"].items()}
    ours = {f"model.{name}": list(value.shape) for name, value in model.state_dict().items()}
    if differing := [name for name in {**theirs, **ours} if theirs.get(name) != ours.get(name)]:
        name = differing[0]
        raise ValueError(
            f"resume={path} holds another model: {name} is {theirs.get(name, 'absent')} there, and "
            f"{ours.get(name, 'absent')} here. Build the same model, with the same mask, to resume."
        )
