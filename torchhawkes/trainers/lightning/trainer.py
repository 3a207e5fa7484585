"""The Lightning trainer behind `fit`. Lightning itself is slow to import, so it loads on use."""

import os
from pathlib import Path
from typing import Any

from torchhawkes.core.checks import positive_number
from torchhawkes.data import Data, Events, Store
from torchhawkes.losses import Loss, StratifiedLSE
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.runtime import signals
from torchhawkes.trainers.base import Trainer, checked_loss, checked_penalty
from torchhawkes.trainers.capabilities import UNPENALISED, Feature
from torchhawkes.trainers.fingerprints import settings
from torchhawkes.trainers.lightning.building import (
    TIMEOUT,
    asks_for_float32,
    build_trainer,
    quiet_lightning,
    watching_ranks,
)
from torchhawkes.trainers.lightning.schedule import FIRST_RATE, BuildOptimizer, BuildScheduler
from torchhawkes.trainers.running import Run, Stop


class Lightning(Trainer):
    """Train with Lightning on minibatches, by Newton's steps or by any torch optimiser.

    The stratified losses train on samples of pairs or of events. Their steps use the curvature, the
    sample grows as the fit settles, and the last steps are exact if a pass is affordable. The exact
    losses train on minibatches of whole sequences. Those, and models that `Newton` does not serve,
    take Adam, with a learning rate that falls as it settles.

    Args:
        loss: By default `StratifiedLSE`.
        learning_rate: Asks for Adam, with this first rate, as a share of each parameter's natural
            size. Where Adam is taken unasked, it is 0.05.
        halvings: How often Adam's learning rate halves at least. More give a more precise fit.
        tolerance: Without exact steps, it goes on until the noise costs less than this: in nats per
            event for the NLL, and relative to a Poisson fit's error for the LSE.
        batch_size: Sequences in a minibatch, for the exact losses.
        steps_per_epoch: Steps between two looks at the stopping rule, logs and checkpoints.
        seed: For the order of the sequences.
        resume: A checkpoint to continue from.
        penalty: One of `penalties`. Noisy steps shrink the weights, but leave no exact zeros.
        split: How several ranks share the data: ``"samples"`` or ``"shards"``. See the DataModule.
        timeout: Seconds for which a rank waits for the others.
        validation: Events to score after each epoch, or a share of the data to hold out for that.
            Callbacks such as ``EarlyStopping`` can then watch ``val_loss`` or ``val_nll``.
        optimizer: A function from the parameters to a torch optimiser.
        lr_scheduler: A function from the optimiser to a scheduler, which steps after each epoch.
            With one, or with an optimiser that is no Adam, only limits and callbacks end the fit.
        **options: For ``lightning.Trainer``. With ``default_root_dir``, that folder receives
            ``metrics.csv`` and ``checkpoints/last.ckpt``; without it, no file is written. With
            ``precision="32-true"`` it trains in float32. The model comes back on its own device, in
            its own type.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(5000)
        >>> trainer = th.trainers.Lightning(steps_per_epoch=20, enable_progress_bar=False)
        >>> round(th.fit(th.Hawkes(1), events, trainer).model.spectral_radius(), 1)
        0.5
    """

    takes = (Events, Store)
    serves = Trainer.serves | Feature.ROOTS | Feature.VARYING
    conflicts = UNPENALISED
    rank, default_for = 7, None

    def __init__(
        self,
        loss: Loss | None = None,
        learning_rate: float | None = None,
        halvings: int = 4,
        tolerance: float = 5e-4,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
        resume: str | os.PathLike[str] | None = None,
        penalty: Penalty | None = None,
        split: str = "samples",
        timeout: float = TIMEOUT,
        validation: float | Data | None = None,
        optimizer: BuildOptimizer | None = None,
        lr_scheduler: BuildScheduler | None = None,
        **options: Any,
    ) -> None:
        self.loss, self.penalty = checked_loss(loss, StratifiedLSE()), checked_penalty(penalty)
        self.learning_rate, self.halvings, self.tolerance = learning_rate, halvings, tolerance
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed
        self.resume, self.options = resume, options
        self.split, self.timeout = split, positive_number("timeout", timeout)
        self.validation, self.optimizer, self.lr_scheduler = validation, optimizer, lr_scheduler

    @property
    def minimised(self) -> Loss | None:
        return None if isinstance(self.validation, float) else super().minimised

    def iterate(self, model: Hawkes, events: Data, run: Run) -> Stop:
        from torchhawkes.trainers.lightning.data import HawkesDataModule
        from torchhawkes.trainers.lightning.module import HawkesModule

        model.check_data(events)
        resume, kept = self.resume, Path(self.checkpoint.path) if self.checkpoint else None
        if kept and kept.exists():
            resume = kept
        sizes = (self.batch_size, self.steps_per_epoch)
        data = HawkesDataModule(events, *sizes, self.seed, self.split, self.validation)
        device, dtype = model.device, model.dtype
        schedule = (self.learning_rate, self.halvings, self.tolerance)
        module = HawkesModule(
            model, self.loss, *schedule, self.penalty, self.optimizer, self.lr_scheduler
        )
        if kept:  # with ``resume`` alone, a user may mean to go on with other settings
            own = (
                settings(self) | {"learning_rate": str(self.learning_rate or FIRST_RATE)}
            ).items()
            module.identity["trainer"] = {n: x for n, x in own if n not in ("resume", "options")}
        with quiet_lightning(), watching_ranks(), signals.put_off():
            try:
                trainer = build_trainer(self.options, device, kept, self.timeout)
                if asks_for_float32(self.options.get("precision")):
                    model.float()
                trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
            finally:
                model.to(device, None if model.dtype == dtype else dtype)
        result = module.result()
        run.history, run.passes, run.device = result.history, result.passes, result.device
        return Stop(result.converged, result.message)
