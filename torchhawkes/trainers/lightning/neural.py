"""The LightningModule for neural sequence models."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import finite_number, positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.models import storage
from torchhawkes.nn import Batch, Continuations, SequenceModel
from torchhawkes.nn.batches.collation import as_events
from torchhawkes.nn.sequence.model import rebuild
from torchhawkes.nn.sequence.streams import StreamChunk
from torchhawkes.trainers.lightning import checkpoints
from torchhawkes.trainers.lightning.callbacks import log_now
from torchhawkes.trainers.lightning.restoring import Restorable, global_seed
from torchhawkes.trainers.lightning.schedule import BuildOptimizer, BuildScheduler
from torchhawkes.trainers.lightning.scoring import Whole
from torchhawkes.trainers.lightning.sequence_data import SequenceDataModule

__all__ = ["SequenceDataModule", "SequenceModule"]

SETTINGS = ("learning_rate", "weight_decay", "averaging", "patience", "next_events", "samples")


class SequenceModule(Restorable):
    """Trains ``model`` by AdamW, and leaves it with its best weights on the dev split.

    What is judged and kept is a moving average of the weights, which is far less noisy than they
    are. A checkpoint gives those too, unless it resumes the training. It logs ``loss``,
    ``dev_log_likelihood`` and ``test_log_likelihood``, all per event. It predicts `Continuations`.

    Args:
        averaging: The average forgets over about this many epochs.
        patience: Stop after this many epochs with no gain on the dev split.
        next_events, samples: Of a prediction, as in `SequenceModel.continuations`.
        optimizer, lr_scheduler: As in the `Lightning` trainer. The first replaces AdamW.

    Attributes:
        history: The dev split's log-likelihood per event, at each validation.
        epochs: How many epochs had passed at each of those.
    """

    kind = "SequenceModule"

    def __init__(
        self,
        model: SequenceModel,
        learning_rate: float = 0.01,
        weight_decay: float = 0.1,
        averaging: float = 5.0,
        patience: int = 15,
        next_events: int = 10,
        samples: int = 100,
        optimizer: BuildOptimizer | None = None,
        lr_scheduler: BuildScheduler | None = None,
    ) -> None:
        super().__init__()
        self.model, self.learning_rate = model, positive_number("learning_rate", learning_rate)
        self.weight_decay = finite_number("weight_decay", weight_decay)
        self.averaging = positive_number("averaging", averaging)
        self.patience = whole_number("patience", patience)
        self.next_events = whole_number("next_events", next_events)
        self.samples = whole_number("samples", samples)
        self.build_optimizer, self.build_scheduler = optimizer, lr_scheduler
        self.averaged, self.best = (copy.deepcopy(model).requires_grad_(False) for _ in range(2))
        self.history: list[float] = []
        self.epochs: list[float] = []
        self._epoch = 0.0

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS}

    @property
    def best_epoch(self) -> float:
        return self.epochs[self.history.index(max(self.history))]

    @property
    def converged(self) -> bool:
        """Whether the dev split has stopped gaining."""
        return bool(self.history) and self.epochs[-1] - self.best_epoch > self.patience - 1e-9

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) not in ("32-true", "64-true") and (
            not precision.endswith("16-mixed")
        ):
            raise ValueError(
                f"precision={precision!r} would round the events' times too. Use 'bf16-mixed'."
            )
        self.log_settings(**self.model.head.settings())

    def configure_optimizers(self) -> Any:
        groups = [
            {
                "params": [p for p in self.model.parameters() if (p.ndim > 1) == is_matrix],
                "weight_decay": self.weight_decay * is_matrix,
            }
            for is_matrix in (True, False)
        ]
        if self.build_optimizer is None:
            optimizer: Any = torch.optim.AdamW(groups, self.learning_rate)
        else:
            optimizer = self.build_optimizer(list(self.model.parameters()))
        if self.build_scheduler is None:
            return optimizer
        scheduler = self.build_scheduler(optimizer)
        watched = {"scheduler": scheduler, "monitor": getattr(scheduler, "monitor", "loss")}
        return {"optimizer": optimizer, "lr_scheduler": watched}

    def configure_gradient_clipping(self, optimizer: Any, *given: Any, **named: Any) -> None:
        limit = self.trainer.gradient_clip_val
        self.clip_gradients(optimizer, 1.0 if limit is None else limit)

    def training_step(self, batch: Batch | StreamChunk) -> Tensor:
        if isinstance(batch, StreamChunk):
            loss, size = batch.loss(self.model), 1
        else:
            loss, size = self.model(batch), len(batch.times)
        self.log("loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True)
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        steps = self.trainer.num_training_batches
        self._epoch = self.current_epoch + (batch_idx + 1) / steps
        memory = min(self.averaging * steps, self.global_step / 4)
        for mean, value in zip(
            self.averaged.state_dict().values(), self.model.state_dict().values(), strict=True
        ):
            mean.copy_(mean.lerp(value, 1 / max(1, memory)) if value.is_floating_point() else value)

    def on_validation_epoch_start(self) -> None:
        self._totals = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch | Whole) -> None:
        model = self.averaged if self.is_fitting else self.model
        own: Any = batch.on(self.device) if isinstance(batch, Whole) else batch
        self._totals += torch.stack([model.log_likelihood(own, "sum"), model.num_scored(own)])

    def on_validation_epoch_end(self) -> None:
        score = self._report("dev_log_likelihood")
        if self.trainer.sanity_checking or not self.is_fitting:
            return
        if score > max(self.history, default=-math.inf):
            self.best.load_state_dict(self.averaged.state_dict())
        self.history.append(score)
        self.epochs.append(self._epoch)
        self.trainer.should_stop |= self.converged

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self._report("test_log_likelihood")

    def predict_step(self, batch: Batch | Whole, batch_idx: int) -> Continuations:
        model, seed = self.model, batch_idx + (global_seed() << 16)
        events: Events = (
            batch.on(self.device)
            if isinstance(batch, Whole)
            else as_events(batch, model.num_types, model.mark_names)
        )
        return model.continuations(events, self.next_events, self.samples, seed)

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self.converged  # if it resumes a finished run

    def on_train_end(self) -> None:
        if self.history:
            self.averaged.load_state_dict(self.best.state_dict())
        self.model.load_state_dict(self.averaged.state_dict())

    on_fit_end = on_train_end  # a run that resumes after its last epoch does not train

    def on_train_epoch_end(self) -> None:
        log_now(self.trainer)

    def keep_best(self, folder: str | None = None) -> None:
        """As ``checkpoints/best.ckpt`` in ``folder``, or the logger's. All ranks must call this."""
        trainer = self.trainer
        if self.history and trainer.checkpoint_callback and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            path = f"{folder or trainer.log_dir}/checkpoints/best.ckpt"
            theirs = (getattr(own, "best_model_path", "") for own in trainer.checkpoint_callbacks)
            if not any(own.endswith("best.ckpt") for own in theirs):  # which must not be replaced
                trainer.save_checkpoint(path, weights_only=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[checkpoints.KEY] |= {
            "model": self.model.description(),
            "schedule": {"history": list(self.history), "epochs": list(self.epochs)},
            "noise": torch.get_rng_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, state = checkpoints.checked_entry(checkpoint), checkpoint["state_dict"]
        if self.is_fitting and self.identity and "noise" in saved:  # for dropout
            torch.set_rng_state(saved["noise"])
        super().on_load_checkpoint(checkpoint)
        self.history = list(saved["schedule"]["history"])
        self.epochs = list(saved["schedule"].get("epochs", range(1, 1 + len(self.history))))
        self._epoch = max(self.epochs, default=0.0)
        if not self.is_fitting:
            state |= {f"model.{n}": x for n, x in storage.under("averaged", state).items()}

    @classmethod
    def saved_model(cls, checkpoint: dict[str, Any], arguments: dict[str, Any]) -> SequenceModel:
        if not (description := checkpoint[checkpoints.KEY]["model"]):
            raise ValueError("it does not describe its model. Build that, and pass it as model=.")
        if description["family"] is None and "encoder" not in arguments:
            raise ValueError("its encoder is your own. Build one like it, and pass it as encoder=.")
        modules = [arguments.pop("encoder")] if "encoder" in arguments else []
        return rebuild(description, storage.under("averaged", checkpoint["state_dict"]), modules)

    def _report(self, name: str) -> float:
        total, count = self.trainer.strategy.reduce(self._totals, reduce_op="sum").tolist()
        self.log(name, total / max(1, count), prog_bar=True, sync_dist=True)
        return total / max(1, count)
