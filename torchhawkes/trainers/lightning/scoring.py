"""The half of the LightningModule that learns nothing: validation, tests and predictions."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Data, Events
from torchhawkes.losses import NLL, Loss
from torchhawkes.models import Hawkes, intensities
from torchhawkes.trainers.fingerprints import of_data
from torchhawkes.trainers.lightning.restoring import Restorable


class Whole:
    """Events that are scored in one step. It is both the loader and that loader's only batch."""

    def __init__(self, events: Any) -> None:
        self.events = events

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator["Whole"]:
        yield self

    def on(self, device: torch.device) -> Any:
        """The events, which move only once."""
        self.events = self.events.to(device)
        return self.events


class ScoringModule(Restorable):
    """Scores held-out events exactly, whatever loss it trains on.

    Validation logs ``val_nll``, the negative log-likelihood per event, and ``val_loss``, the exact
    version of the training loss with no penalty. A test logs ``test_nll`` and ``test_loss``.
    """

    model: Hawkes
    loss: Loss

    def forward(self, events: Data) -> Tensor:
        """The log-likelihood."""
        return self.model(events)

    def validation_step(self, batch: Whole | Data) -> None:
        self._score("val", batch)

    def test_step(self, batch: Whole | Data) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Whole | Events) -> dict[str, Tensor]:
        """For each scored event: its sequence, time and type, and its type's λ and ∫ λ there."""
        model, events = self.model, self._events(batch)
        compensator = model.compensator(events)
        background, triggered = intensities.at_events(model, intensities.response(model, events))
        columns = {
            "sequence": events.sequence_ids,
            "time": events.times,
            "type": events.types,
            "intensity": (background + triggered).clamp(min=0),
            "compensator": compensator,
        }
        return {name: values[events.scored] for name, values in columns.items()}

    def _events(self, batch: Whole | Data) -> Any:
        return batch.on(self.device) if isinstance(batch, Whole) else batch.to(self.device)

    def _score(self, stage: str, batch: Whole | Data) -> None:
        events, exact = self._events(batch), self.loss.exact()
        if not self.is_fitting and self.identity.get("data") == of_data(events):
            warnings.warn(
                f"The model was fitted to these very events, so {stage}_nll flatters it. Hold "
                "some out with the data's validation= or test=, or score other events.",
                stacklevel=2,
            )
        nll = NLL()(self.model, events)
        own = nll if type(exact) is NLL else exact.for_training(False)(self.model, events)
        for name, value in (("loss", own), ("nll", nll)):
            self.log(f"{stage}_{name}", value, prog_bar=name == "nll", batch_size=1, sync_dist=True)
