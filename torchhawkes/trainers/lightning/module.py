"""The LightningModule."""

import functools
import math
from typing import Any

import torch
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.optim import Adam

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.core.parameters import learned
from torchhawkes.losses import Loss, StratifiedLSE
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.optim.flat import Flat
from torchhawkes.trainers.base import checked_loss, checked_penalty
from torchhawkes.trainers.fingerprints import described, subject
from torchhawkes.trainers.lightning import checkpoints
from torchhawkes.trainers.lightning.callbacks import log_now
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.newton import SampledNewton
from torchhawkes.trainers.lightning.schedule import (
    DRIFT_LIMIT,
    FIRST_RATE,
    LEAST_STEPS,
    BuildOptimizer,
    BuildScheduler,
    Schedule,
)
from torchhawkes.trainers.lightning.scoring import ScoringModule
from torchhawkes.trainers.results import FitResult

# EarlyStopping also ends a fit whose score diverges, or is not finite.
GOOD_ENDS = (EarlyStoppingReason.PATIENCE_EXHAUSTED, EarlyStoppingReason.STOPPING_THRESHOLD)


class HawkesModule(ScoringModule):
    """Trains ``model`` on a `HawkesDataModule`, by `SampledNewton`, or by Adam with a `Schedule`.

    After each epoch it logs ``loss``, ``learning_rate`` and ``drift``, and with validation data
    ``val_loss`` and ``val_nll``. Only Newton's steps read anything back from the device within an
    epoch. The arguments are those of the `Lightning` trainer.
    """

    kind = "HawkesModule"

    def __init__(
        self,
        model: Hawkes,
        loss: Loss | None = None,
        learning_rate: float | None = None,
        halvings: int = 4,
        tolerance: float = 5e-4,
        penalty: Penalty | None = None,
        optimizer: BuildOptimizer | None = None,
        lr_scheduler: BuildScheduler | None = None,
    ) -> None:
        super().__init__()
        self.build_optimizer, self.build_scheduler = optimizer, lr_scheduler
        self.model, self.loss = model, checked_loss(loss, StratifiedLSE())
        self.penalty = checked_penalty(penalty)
        self.loss.check(model)
        if model.surface is not None:
            raise ValueError(
                "Lightning cannot learn an RKHS of marks or of space. Use trainers.RKHS."
            )
        self.schedule = Schedule(
            FIRST_RATE
            if learning_rate is None
            else positive_number("learning_rate", learning_rate),
            whole_number("halvings", halvings, least=0),
            positive_number("tolerance", tolerance),
        )
        self._may_be_newton = (learning_rate, optimizer, lr_scheduler) == (None, None, None)
        self._newton: SampledNewton | None = None
        self._first_schedule = (learning_rate, halvings, tolerance)
        self.history: list[float] = []
        self._visited, self._count, self._trained_on = 0, 1, model.device
        self._resumed: dict[str, Any] = {}
        self._sums: list[Tensor] = []  # of the parameters, over the steps since the last look
        self._losses: list[Tensor] = []
        self._num_steps, self._is_scheduled = 0, False  # whether the schedule sets the step size

    def settings(self) -> dict[str, Any]:
        return checkpoints.module_settings(self.loss, self.penalty, *self._first_schedule)

    @classmethod
    def decoded(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return checkpoints.module_arguments(settings)

    @classmethod
    def saved_model(cls, checkpoint: dict[str, Any], arguments: dict[str, Any]) -> Hawkes:
        return checkpoints.saved_hawkes(checkpoint, "pass it as model=")

    def result(self) -> FitResult:
        """How the fit stands."""
        epochs, converged = len(self.history), self.schedule.converged
        message = (
            f"Training stopped after {epochs} epochs, before the parameters had settled. Raise "
            "max_epochs, or whichever limit ended it."
        )
        callbacks = getattr(self._trainer, "callbacks", ())
        if converged:
            message = f"Settled after {epochs} epochs."
        elif self._newton and self._newton.ending:
            converged, message = self._newton.ending
            message = f"Settled after {self.global_step} minibatches. " * converged + message
        elif early := [x for x in callbacks if getattr(x, "stopping_reason", None) in GOOD_ENDS]:
            converged, message = True, f"EarlyStopping on {early[0].monitor} ended epoch {epochs}."
        elif self.history and not (self._is_scheduled or self._newton):
            message = (
                f"Training ran for {epochs} epochs. Whether it had settled is judged only under "
                "Adam with no lr_scheduler. Add EarlyStopping, or finish with Newton."
            )
        passes, device = self._visited / self._count, self._trained_on
        passes += self._newton.passes if self._newton else 0
        return FitResult(self.model, converged, message, self.history, passes=passes, device=device)

    def setup(self, stage: str) -> None:
        trainer, data = self.trainer, getattr(self.trainer, "datamodule", None)
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(
                f"precision={trainer.precision!r} is too coarse for these sums. Leave it out, or "
                "for speed on a GPU use '32-true' with model.float()."
            )
        self.log_settings()
        if stage != "fit":
            return
        if (events := getattr(data, "events", None)) is None:
            raise ValueError("Pass the events as trainer.fit(module, HawkesDataModule(events)).")
        if self.model.space is not None:  # its region must hold the held-out events too
            self.model.space.enclose(getattr(data, "whole", events))
        self.model.initialize(getattr(data, "events_on", events.to)(self.model.device))
        aim = described("kind", self.loss) | described("penalty", self.penalty)
        self.identity |= {**subject(self.model, events), "loss": aim}
        self._count = len(events)
        self._size, self._scale = self.loss.size(events), self.loss.scale(events)

    def configure_optimizers(self) -> Any:
        if self._may_be_newton and not self._has_own_steps():
            events = self.trainer.datamodule.events_on(self.device)  # type: ignore[attr-defined]
            given = (self.model, self.model.observed(events), self.loss, self.penalty)
            if SampledNewton.serves(*given):
                agree = self.trainer.strategy.broadcast
                return SampledNewton(*given, self.schedule.tolerance, agree)
        raws, rate = Flat(learned(self.model)).raws, self.schedule.learning_rate
        adam = functools.partial(Adam, lr=rate, eps=1e-12, fused=raws[0].is_cuda or None)
        optimizer = (self.build_optimizer or adam)(raws)
        if self.build_scheduler is None:
            return optimizer
        scheduler, data = self.build_scheduler(optimizer), self.trainer.datamodule  # type: ignore[attr-defined]
        has_validation = getattr(data, "validation", None) is not None
        watched = getattr(scheduler, "monitor", "val_loss" if has_validation else "loss")
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "monitor": watched},
        }

    def _has_own_steps(self) -> bool:
        """Whether the user has a say in the loss, its gradient or the end, as exact steps lack."""
        trainer: Any = self.trainer
        hooks = ("on_after_backward", "on_before_optimizer_step")
        own = (*hooks, "training_step", "optimizer_step", "configure_gradient_clipping")
        loader = getattr(type(trainer.datamodule), "train_dataloader", None)
        return (
            bool(trainer.gradient_clip_val)
            or bool(trainer.early_stopping_callbacks)
            or loader is not HawkesDataModule.train_dataloader
            or any(is_overridden(name, self, HawkesModule) for name in own)
            or any(is_overridden(name, each) for each in trainer.callbacks for name in hooks)
        )

    def on_fit_start(self) -> None:
        """Here, since ``configure_optimizers`` may have been replaced, as by ``LightningCLI``."""
        optimizer, self._trained_on = self.trainer.optimizers[0], self.trainer.strategy.root_device
        self._newton = optimizer if isinstance(optimizer, SampledNewton) else None
        self._is_scheduled = isinstance(optimizer, Adam) and not self.trainer.lr_scheduler_configs
        if not (self.history or self._resumed or self._newton):
            self.schedule.learning_rate = float(optimizer.param_groups[0]["lr"])
        flat = Flat(learned(self.model))
        self._raws, self._bounds = flat.raws, [part.lower_bound() for part in flat.pieces]
        self._ceilings = [part.upper_bound() for part in flat.pieces]
        # Near zero a baseline's gradient is unbounded, so it may at most halve in a step.
        self._halves = [torch.zeros_like(own).masked_fill(own > 0, 0.5) for own in self._bounds]
        self._others = [torch.zeros_like(own).where(own > 0, own) for own in self._bounds]
        self._project(self._bounds)

    def on_train_epoch_start(self) -> None:
        if self._num_steps or not self._is_scheduled:  # in the first case, epochs are being pooled
            return
        optimizer = self.trainer.optimizers[0]
        optimizer.param_groups[0]["lr"] = self.schedule.learning_rate
        if not self.schedule.num_settled:
            # One huge gradient would stall its parameter for long, and so pass for settling.
            optimizer.state.clear()

    def training_step(self, batch: Any) -> Tensor:
        loss = batch.total(self.model) / self._size
        if self.penalty:
            loss = loss + self._scale * self.penalty.of(self.model.adjacency)
        if self.trainer.world_size > 1:  # an empty shard must still give every gradient
            loss = loss + 0 * sum(raw.sum() for raw in self._raws)
        self._losses.append(loss.detach())
        self._visited += batch.size * self.trainer.world_size
        return loss / self._scale

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        with torch.no_grad():  # each of these ops is one launch for all the parameters
            bounds = list(torch._foreach_addcmul(self._others, self._raws, self._halves))
            torch._foreach_maximum_(bounds, self._bounds)
        super().optimizer_step(*args, **kwargs)
        if self._newton:  # which keeps to the bounds itself
            self.trainer.should_stop |= bool(self._newton.ending)
        else:
            self._project(bounds)
        torch._foreach_add_(self._sums, [raw.detach() for raw in self._raws])
        self._num_steps += 1

    def on_train_epoch_end(self) -> None:
        if not self._losses:
            return
        loss = float(self.trainer.strategy.reduce(torch.stack(self._losses).mean()))
        self._losses = []
        means = [total / self._num_steps for total in self._sums]
        if not (math.isfinite(loss) and all(mean.isfinite().all() for mean in means)):
            self._assign(self.schedule.previous or self._first)
            raise ValueError(
                f"The loss stopped being finite in epoch {len(self.history) + 1}; the model holds "
                "its earlier values. Lower learning_rate, or leave the start to the data."
            )
        self.history.append(loss)
        shown = {"loss": loss, "learning_rate": self.trainer.optimizers[0].param_groups[0]["lr"]}
        self.log_dict(shown, prog_bar=True, sync_dist=True)
        if self._num_steps >= LEAST_STEPS:
            if self._is_scheduled:
                self.schedule.observe(means, self._num_steps, self._gradient_noise())
            self._sums, self._num_steps = [torch.zeros_like(own) for own in self._sums], 0
        self.log("drift", self.schedule.drift, sync_dist=True)
        log_now(self.trainer)
        if self.schedule.converged:
            self._assign(self.schedule.estimate())
            self.trainer.should_stop = True

    def on_train_start(self) -> None:
        self._first = [raw.detach().clone() for raw in self._raws]
        sums = self._resumed.get("sums") or map(torch.zeros_like, self._raws)
        self._sums = [own.to(self.device, torch.float64, copy=True) for own in sums]
        self._losses = [own.to(self.device) for own in self._resumed.get("losses", [])]
        self._num_steps, self._resumed = self._resumed.get("steps", 0), {}
        has_ended = self.schedule.converged or (self._newton and self._newton.ending)
        self.trainer.should_stop |= bool(has_ended)  # if it resumes a finished run

    def on_train_end(self) -> None:
        # A run that was cut short also gains from averaging. Its checkpoint keeps the last step.
        if not self.schedule.converged and self.schedule.drift < DRIFT_LIMIT:
            self._assign(self.schedule.previous)

    on_fit_end = on_train_end  # a run that resumes after its last epoch does not train

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        progress = {**vars(self.schedule), "history": list(self.history)}
        checkpoint[checkpoints.KEY] |= checkpoints.described(self.model) | {"schedule": progress}
        checkpoint[checkpoints.KEY]["is_newton"] = self._newton is not None
        if self._sums:
            own = {"sums": self._sums, "losses": self._losses, "steps": self._num_steps}
            checkpoint[checkpoints.KEY]["partial"] = own

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.is_fitting:
            checkpoints.require_same_structure(checkpoint, self)
            is_newton = checkpoint[checkpoints.KEY].get("is_newton", False)
            if is_newton and (not self._may_be_newton or self._has_own_steps()):
                checkpoint["optimizer_states"] = []  # which suit no other optimiser
            self._may_be_newton &= is_newton
        super().on_load_checkpoint(checkpoint)
        progress = dict(checkpoint[checkpoints.KEY]["schedule"])
        self._resumed = checkpoint[checkpoints.KEY].get("partial", {})
        self.history = list(progress.pop("history"))
        self.schedule = Schedule(**progress)
        checkpoints.upgrade(checkpoint, self.model)

    def _gradient_noise(self) -> float:
        """The sum of the gradients' standard deviations, from Adam's moving averages."""
        total, optimizer = 0.0, self.trainer.optimizers[0]
        first, second = optimizer.param_groups[0]["betas"]
        for state in optimizer.state.values():
            mean = state["exp_avg"] / (1 - first ** state["step"].item())
            square = state["exp_avg_sq"] / (1 - second ** state["step"].item())
            total += (square - mean.square()).clamp(min=0).sqrt().sum().item()
        return total

    @torch.no_grad()
    def _project(self, bounds: list[Tensor]) -> None:
        torch._foreach_maximum_(self._raws, bounds)
        torch._foreach_minimum_(self._raws, self._ceilings)

    @torch.no_grad()
    def _assign(self, values: list[Tensor]) -> None:
        for raw, value in zip(self._raws, values, strict=True):
            raw.copy_(value)
