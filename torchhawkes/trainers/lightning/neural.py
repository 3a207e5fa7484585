"""A LightningModule and a DataModule for neural sequence models."""

import copy
import math
import os
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchhawkes.core.checks import finite_number, positive_number, whole_number
from torchhawkes.data import Events, read_easytpp
from torchhawkes.data.readers.easytpp import SPLITS
from torchhawkes.nn import Batch, SequenceModel, Sequences, collate
from torchhawkes.trainers.lightning import checkpoints
from torchhawkes.trainers.lightning.callbacks import log_now


class SequenceDataModule(LightningDataModule):
    """Right-padded batches of whole sequences, with the marks that the trained model reads.

    Args:
        train, dev, test: The splits. Only the first is needed.
        seed: For the order of the training sequences.
    """

    _order: torch.Generator | None = None
    _resumed: Tensor | None = None

    def __init__(
        self,
        train: Events,
        dev: Events | None = None,
        test: Events | None = None,
        batch_size: int = 64,
        seed: int = 0,
    ) -> None:
        super().__init__()
        given = zip(SPLITS, (train, dev, test), strict=True)
        splits = {name: Sequences(events).events for name, events in given if events is not None}
        names = Events.concat(splits.values()).type_names
        self.splits = {name: events.with_types(names) for name, events in splits.items()}
        self.type_names, self.num_types = names, len(names)
        self.batch_size = whole_number("batch_size", batch_size)
        self.seed = whole_number("seed", seed, least=0)

    @classmethod
    def from_easytpp(
        cls, path: str | os.PathLike[str], batch_size: int = 64, seed: int = 0
    ) -> "SequenceDataModule":
        """From a folder with a file for each split, or from one file that holds all three."""
        train, dev, test = (read_easytpp(path, split) for split in SPLITS)
        return cls(train, dev, test, batch_size, seed)

    @property
    def time_scale(self) -> float:
        """The mean gap between training events."""
        train = self.splits["train"]
        if not (len(train) and train.duration):
            raise ValueError("The training split has no events, or no time passes in it.")
        return train.duration / len(train)

    def train_dataloader(self) -> Any:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("dev")

    def test_dataloader(self) -> Any:
        return self._loader("test")

    def state_dict(self) -> dict[str, Any]:
        return {} if self._order is None else {"order": self._order.get_state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict.get("order")

    def _loader(self, split: str) -> Any:
        if split not in self.splits:
            return []
        epoch = self.trainer.current_epoch if self.trainer else 0
        generator = torch.Generator().manual_seed(self.seed + (epoch << 16))
        if split == "train":
            self._order = generator if self._resumed is None else generator.set_state(self._resumed)
        model = getattr(self.trainer and self.trainer.lightning_module, "model", None)
        return DataLoader(
            Sequences(self.splits[split], getattr(model, "mark_names", ())),
            self.batch_size,
            shuffle=split == "train",
            collate_fn=collate,
            generator=generator,
        )


class SequenceModule(LightningModule):
    """Trains ``model`` by AdamW, and leaves it with its best weights on the dev split.

    What is judged and kept is a moving average of the weights, which is far less noisy than they
    are. It logs ``loss`` and ``dev_log_likelihood``, both per event.

    Args:
        averaging: The average forgets over about this many epochs.
        patience: Stop after this many epochs with no gain on the dev split.

    Attributes:
        history: The dev split's log-likelihood per event, after each epoch.
        identity: Words that describe the fit. A checkpoint with others is refused.
    """

    def __init__(
        self,
        model: SequenceModel,
        learning_rate: float = 0.01,
        weight_decay: float = 0.1,
        averaging: float = 5.0,
        patience: int = 15,
    ) -> None:
        super().__init__()
        self.model, self.learning_rate = model, positive_number("learning_rate", learning_rate)
        self.weight_decay = finite_number("weight_decay", weight_decay)
        self.averaging = positive_number("averaging", averaging)
        self.patience = whole_number("patience", patience)
        self.averaged, self.best = (copy.deepcopy(model).requires_grad_(False) for _ in range(2))
        self.history: list[float] = []
        self.identity: dict[str, dict[str, str]] = {}

    @property
    def converged(self) -> bool:
        """Whether the dev split has stopped gaining."""
        return max(self.history[: -self.patience], default=-math.inf) == max(
            self.history, default=0
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [
            {
                "params": [p for p in self.model.parameters() if (p.ndim > 1) == is_matrix],
                "weight_decay": self.weight_decay * is_matrix,
            }
            for is_matrix in (True, False)
        ]
        return torch.optim.AdamW(groups, self.learning_rate)

    def configure_gradient_clipping(self, optimizer: Any, *given: Any, **named: Any) -> None:
        limit = self.trainer.gradient_clip_val
        self.clip_gradients(optimizer, 1.0 if limit is None else limit)

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.model(batch)
        self.log(
            "loss", loss, on_step=False, on_epoch=True, batch_size=len(batch.times), sync_dist=True
        )
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, *arguments: Any) -> None:
        memory = min(self.averaging * self.trainer.num_training_batches, self.global_step / 4)
        for mean, value in zip(
            self.averaged.state_dict().values(), self.model.state_dict().values(), strict=True
        ):
            mean.copy_(mean.lerp(value, 1 / max(1, memory)) if value.is_floating_point() else value)

    def on_validation_epoch_start(self) -> None:
        self._totals = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        model = self.averaged if self.trainer.state.fn == "fit" else self.model
        self._totals += torch.stack([model.log_likelihood(batch).sum(), model.num_scored(batch)])

    def on_validation_epoch_end(self) -> None:
        score = self._report("dev_log_likelihood")
        if self.trainer.sanity_checking or self.trainer.state.fn != "fit":
            return
        if score > max(self.history, default=-math.inf):
            self.best.load_state_dict(self.averaged.state_dict())
        self.history.append(score)
        self.trainer.should_stop |= self.converged

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self._report("test_log_likelihood")

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self.converged  # if it resumes a finished run

    def on_train_end(self) -> None:
        self.model.load_state_dict((self.best if self.history else self.averaged).state_dict())

    on_fit_end = on_train_end  # a run that resumes after its last epoch does not train

    def on_train_epoch_end(self) -> None:
        log_now(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.entry(None, {"history": list(self.history)})
        checkpoint[checkpoints.KEY] |= {"subject": self.identity, "noise": torch.get_rng_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.require_own(checkpoint, self)
        if self.identity and "noise" in checkpoint[checkpoints.KEY]:  # for dropout
            torch.set_rng_state(checkpoint[checkpoints.KEY]["noise"])
        self.history = list(checkpoints.checked_entry(checkpoint)["schedule"]["history"])

    def _report(self, name: str) -> float:
        total, count = self.trainer.strategy.reduce(self._totals, reduce_op="sum").tolist()
        self.log(name, total / max(1, count), prog_bar=True, sync_dist=True)
        return total / max(1, count)
