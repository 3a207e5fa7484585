"""What Lightning needs beside it for a run to survive: a clean stop, and a log that goes on."""

import csv
import io
import json
import signal
import sys
import time
from collections.abc import Mapping
from typing import Any

import yaml
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from torchhawkes.runtime import signals
from torchhawkes.runtime.progress import is_logged, progress
from torchhawkes.trainers.lightning import places

GRACE = 2.0  # seconds for which a signal waits for the epoch's end


class Stopper(Checkpoint):
    """After SIGTERM or Ctrl-C, it writes ``path`` and ends the run. Use it in `interrupts.put_off`.

    Several ranks stop together, at the end of the epoch.
    """

    def __init__(self, path: places.Place | None) -> None:
        self.path, self.since = path, float("inf")

    def on_train_start(self, trainer: Any, module: Any) -> None:
        # Lightning's own handler would end the process with a status of zero.
        theirs = getattr(signal.getsignal(signal.SIGTERM), "signal_handlers", ())
        if signals.note in theirs:
            signal.signal(signal.SIGTERM, signals.note)

    def on_train_batch_end(self, trainer: Any, *others: Any) -> None:
        if signals.is_pending() and trainer.world_size == 1 and not trainer.should_stop:
            self.since = min(self.since, time.monotonic())
            is_late = time.monotonic() - self.since >= GRACE and not trainer.is_last_batch
            if is_late or trainer.received_sigterm or self.path is None:
                self._stop(trainer)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(signals.is_pending(), all=False):
            self._stop(trainer)

    def _stop(self, trainer: Any) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path)
        raise signals.Stopped if signals.is_pending() else signals.Terminated


class Metrics(CSVLogger):
    """``metrics.csv``, written whole after each row. A resumed run keeps the earlier epochs."""

    _rows: dict[Any, dict[str, Any]] | None = None

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        row = {n: x if isinstance(x, int) else float(x) for n, x in metrics.items()} | {
            "step": step
        }
        path = f"{self.log_dir}/metrics.csv"
        if self._rows is None:
            self._rows = dict(enumerate(_earlier_rows(path, row.get("epoch") or 0)))
        key = (row.get("epoch"), step)
        self._rows[key] = row | self._rows.get(key, {})
        names = sorted({name for own in self._rows.values() for name in own})
        writer = csv.DictWriter(text := io.StringIO(), names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows.values())
        places.write(path, text.getvalue().encode())

    @property
    def experiment(self) -> Any:
        """Lightning's own writer would remove the file."""

    @rank_zero_only
    def log_hyperparams(self, params: Any = None) -> None:
        if params:
            plain = json.loads(json.dumps(dict(params), default=str))
            places.write(f"{self.log_dir}/hparams.yaml", yaml.safe_dump(plain).encode())

    def save(self) -> None:
        """Each row is saved as it comes."""


def log_now(trainer: Any) -> None:
    """Lightning logs an epoch only after its checkpoint, so a kill between the two loses a row."""
    row = {**trainer.callback_metrics, "epoch": trainer.current_epoch}
    for logger in trainer.loggers:
        if isinstance(logger, Metrics):
            logger.log_metrics(row, trainer.global_step - 1)


def _earlier_rows(path: str, epoch: float) -> list[dict[str, Any]]:
    lines = places.read(path).decode("utf-8", "replace").splitlines() if places.exists(path) else []
    rows = (row for row in csv.DictReader(lines) if None not in row)
    return [row for row in rows if (own := row.get("epoch") or "").isdecimal() and int(own) < epoch]


class _EpochLines(AnyProgressBar):
    """For a log, in which no bar can be redrawn. Like Lightning's own bar, it writes to stdout."""

    def on_train_start(self, trainer: Any, module: Any) -> None:
        shown, first = trainer.is_global_zero, trainer.current_epoch
        self.bar = progress(
            None, "Lightning", shown, unit=" epochs", initial=first, file=sys.stdout
        )

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.update()

    def disable(self) -> None:
        """Only the first rank shows its lines in any case."""

    enable = disable


def progress_bar() -> AnyProgressBar:
    return _EpochLines() if is_logged(sys.stdout) else TQDMProgressBar(refresh_rate=25)
