"""The one entry point for fitting."""

import copy
import os

import torch

from torchhawkes.core.checks import within_device_memory
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models.base import Model
from torchhawkes.trainers.auto import Auto
from torchhawkes.trainers.base import Trainer, checked_penalty
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.results import FitResult

AS_EXACT = "It took the rounded times as exact. To allow for the rounding, name no trainer."


@within_device_memory()
def fit(
    model: Model,
    events: Observations,
    trainer: Trainer | None = None,
    penalty: Penalty | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> FitResult:
    """Fit a model to data in place.

    With no trainer named, it reports only the excitation that the events show, and allows for
    rounded times: see `trainers.Auto`. A named trainer gives its own plain estimate. Values that
    the model left out start from the data. It warns if the fit did not converge, or if the fitted
    process explodes.

    Args:
        model: The model to fit.
        events: `Events`, a `Store` on disk, `Counts`, or for a `Conversions` model `Clicks`.
        trainer: By default `Auto`, which chooses `Newton`. `LBFGS` takes the models that it does
            not serve, and `Proximal` the penalties. `Variational` fits communities and `MM` other
            networks that are not dense, if they can, and 20 epochs of `RKHS` fit its kernel.
            `Conversions` go to `ConversionMM`. `Counts` go to `MCEM`, or to `Newton` by their bins
            if the model has a ``counting`` part or if MCEM cannot fit them.
        penalty: One of `penalties`, in place of the trainer's own.
        checkpoint: A file in which the trainer keeps its state. The same call, made again after an
            interruption, goes on from there and ends as an unbroken one would.

    Returns:
        A `FitResult`, with the fitted ``model`` and why the fit stopped.

    Example:
        >>> truth = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> result = th.fit(th.Hawkes(1), truth.simulate(20_000, seed=0))
        >>> result.converged, round(result.model.branching_matrix().item(), 1)
        (True, 0.5)
    """
    if not (isinstance(model, Model) and model.can_refit):
        raise ValueError(f"model is a {type(model).__name__}. Call fit(th.Hawkes(...), events).")
    if not isinstance(trainer, Trainer | None):
        raise ValueError(f"trainer={trainer!r} is no trainer. Pass th.trainers.Newton(), say.")
    if not isinstance(checkpoint, Checkpoint | None):
        checkpoint = Checkpoint(checkpoint)
    trainer = trainer or Auto()
    if checked_penalty(penalty) and not hasattr(trainer, "penalty"):
        raise ValueError(f"{type(trainer).__name__} takes no penalty. Use the Proximal trainer.")
    if penalty is not None:
        trainer = copy.copy(trainer)
        vars(trainer)["penalty"] = penalty
    if checkpoint is not None:
        trainer = copy.copy(trainer)
        trainer.checkpoint = checkpoint
    trainer.require_served(model, data := recorded(events))
    data.require_known_windows(model.has_roots)
    with torch.enable_grad():
        result = trainer.run(model, data)
    model.conclude(data)
    if model.is_rounded(data) and not trainer.completes:
        result = result.noted(AS_EXACT)
    result.warn()
    return result
