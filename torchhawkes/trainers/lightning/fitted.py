"""Lightning for the models that have estimators of their own: counts, conversions and yours."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchhawkes.data import Observations
from torchhawkes.loading import load
from torchhawkes.models import Model
from torchhawkes.trainers import FitResult, Trainer, fit
from torchhawkes.trainers.lightning import checkpoints
from torchhawkes.trainers.lightning.restoring import Restorable, global_seed
from torchhawkes.trainers.lightning.scoring import Whole

SAMPLES, ROOM = 1000, 50_000_000  # futures of a prediction, and the most events in all


class FitDataModule(LightningDataModule):
    """Gives each part of some data whole. Where a part is left out, ``train`` stands in for it.

    Args:
        train, validation, test: Events, counts, clicks or data of your own.
    """

    def __init__(
        self,
        train: Observations,
        validation: Observations | None = None,
        test: Observations | None = None,
    ) -> None:
        super().__init__()
        self.events, self.validation, self.test = train, validation, test

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.events})"

    def train_dataloader(self) -> Any:
        return Whole(self.events)

    def val_dataloader(self) -> Any:
        if self.validation is None and self.trainer and self.trainer.state.fn == "fit":
            return []
        return Whole(self.events if self.validation is None else self.validation)

    def test_dataloader(self) -> Any:
        return Whole(self.events if self.test is None else self.test)

    predict_dataloader = test_dataloader


class FitModule(Restorable):
    """Runs `fit` as its one step, under Lightning's loggers, callbacks and checkpoints.

    It logs ``loss``, ``val_nll`` and ``test_nll``, each a negative log-likelihood per event. Its
    prediction is the number of events of each type that follow the data.

    Args:
        model: Any model that `fit` takes.
        estimator: The trainer of `fit`. By default that chooses one.
        horizon: How far ahead it predicts. By default a tenth of the data's span.
    """

    kind = "FitModule"

    def __init__(
        self, model: Model, estimator: Trainer | None = None, horizon: float | None = None
    ) -> None:
        super().__init__()
        self.model, self.estimator, self.horizon = model, estimator, horizon
        self.automatic_optimization = False
        self.outcome: FitResult | None = None

    def settings(self) -> dict[str, Any]:
        return {"horizon": self.horizon}

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.precision not in ("32-true", "64-true") or trainer.world_size > 1:
            raise ValueError("This model is fitted by one process, in its own precision.")
        trainer.num_sanity_val_steps = 0  # nothing can be scored before the fit
        self.log_settings()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """It moves nothing. Lightning counts its steps, and saves no checkpoint without one."""
        return torch.optim.SGD([torch.zeros(())], lr=0)

    def training_step(self, batch: Whole) -> None:
        self.outcome = fit(self.model, batch.on(self.device), self.estimator)
        self.optimizers().step()  # type: ignore[union-attr]
        self._score("loss", batch)
        self.trainer.should_stop = True

    def validation_step(self, batch: Whole) -> None:
        self._score("val_nll", batch)

    def test_step(self, batch: Whole) -> None:
        self._score("test_nll", batch)

    def predict_step(self, batch: Whole) -> dict[str, Any]:
        """For each sequence and type: the mean count within the horizon, and its 90% interval."""
        data, rows = batch.on(self.device), list[tuple[Any, ...]]()
        horizon = self.horizon or (data.end - data.start) / 10
        rng, levels = np.random.default_rng(global_seed()), torch.tensor([0.05, 0.95]).double()
        for number in range(data.num_sequences):
            pasts = self.model.histories(data, number, global_seed())
            counts = self.model.draw_futures(pasts, horizon, SAMPLES, rng, ROOM).counts.double()
            columns = (counts.mean(0).tolist(), *counts.quantile(levels, 0).tolist())
            rows += [
                (number, horizon, *x) for x in zip(self.model.type_names, *columns, strict=True)
            ]
        names = ("sequence", "horizon", "type", "mean", "low", "high")
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[checkpoints.KEY]["model"] = _as_file(self.model)

    @classmethod
    def saved_model(cls, checkpoint: dict[str, Any], arguments: dict[str, Any]) -> Any:
        if not (saved := checkpoint[checkpoints.KEY]["model"]):
            raise ValueError("its model is your own. Build it, and pass it as model=.")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model")).write_bytes(saved["file"].numpy().tobytes())
            return load(path)

    @torch.no_grad()
    def _score(self, name: str, batch: Whole) -> None:
        data = self.model.observed(self.model.comparable(batch.on(self.device)))
        value = -self.model.log_likelihood(data) / data.num_scored
        self.log(name, value, prog_bar=True, batch_size=1, on_step=False, on_epoch=True)


def _as_file(model: Any) -> dict[str, Tensor]:
    """What ``model.save`` writes, if it has that method."""
    if not hasattr(model, "save"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model"))
        return {"file": torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)}
