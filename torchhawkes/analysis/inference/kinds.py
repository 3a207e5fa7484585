"""Which answers serve which kind of model."""

from typing import Any

from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.nn import SequenceModel

Model = Hawkes | SequenceModel  # those that have residuals


def as_scored(model: Model, events: Events) -> Events:
    """``events``, less any that ``model`` leaves out of its scores, or with those as history."""
    if isinstance(model, SequenceModel):
        return events.keep(model.scored(events))
    return model.observed(events)


def refuse_neural(model: Any, name: str) -> None:
    """Raise if the function ``name``, which reads a `Hawkes` model's parts, got a neural model."""
    if isinstance(model, SequenceModel):
        raise ValueError(
            f"{name} reads the parameters of a th.Hawkes, which a SequenceModel lacks. Use "
            "model.evaluate, th.verdict or th.forecast, or fit a th.Hawkes to the same events."
        )
