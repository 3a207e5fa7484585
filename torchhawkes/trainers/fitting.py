"""The one entry point for fitting."""

import contextlib
import copy
import os

import torch

from torchhawkes import kernels
from torchhawkes.data import Clicks, Counts, Events, Store
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.models.adjacency import Community, Dense
from torchhawkes.trainers.base import FitResult, Trainer, checked_penalty
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.conversions.trainers import ConversionMM
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.mcem.trainer import MCEM
from torchhawkes.trainers.mm.trainer import MM
from torchhawkes.trainers.online import RKHS
from torchhawkes.trainers.proximal import Proximal
from torchhawkes.trainers.variational import Variational


def fit(
    model: Hawkes | Conversions,
    events: Events | Store | Counts | Clicks,
    trainer: Trainer | None = None,
    penalty: Penalty | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> FitResult:
    """Fit ``model`` to ``events`` in place.

    Args:
        trainer: By default maximum likelihood by `LBFGS`, which is exact and the most precise,
            or by `Proximal` if the penalty needs it. `Variational` fits communities and `MM` other
            networks that are not dense, if they can, and 20 epochs of `RKHS` fit its kernel.
            `Counts` go to `MCEM`, and `Conversions` to `ConversionMM`.
        penalty: One of `penalties`, in place of the trainer's own.
        checkpoint: A file in which an iterative trainer keeps its state. The same call, made again
            after an interruption, goes on from there and ends as an unbroken one would.

    Example:
        >>> truth = Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> result = fit(Hawkes(1), truth.simulate(20_000, seed=0))
        >>> result.converged, round(result.model.branching_matrix().item(), 1)
        (True, 0.5)
    """
    if not isinstance(model, Hawkes | Conversions):
        raise ValueError(f"model is a {type(model).__name__}. Call fit(th.Hawkes(...), events).")
    if not isinstance(trainer, Trainer | None):
        raise ValueError(f"trainer={trainer!r} is no trainer. Pass th.trainers.LBFGS(), say.")
    trainer = trainer or _default(model, events, checked_penalty(penalty))
    if isinstance(model, Conversions) and Clicks not in trainer.takes:
        raise ValueError(
            f"{type(trainer).__name__} cannot fit conversions. Use th.trainers.ConversionMM, or "
            "trainer=conversion_mm."
        )
    if isinstance(events, Counts) and Counts not in trainer.takes:
        raise ValueError(
            f"{type(trainer).__name__} needs exact times, and these are known only up to "
            "intervals. Use th.trainers.MCEM, or trainer=mcem."
        )
    if isinstance(events, Store) and Store not in trainer.takes:
        raise ValueError(
            f"{type(trainer).__name__} cannot read a store in pieces. Use LBFGS, MM, RKHS or "
            "Lightning, or pass store.load()."
        )
    if isinstance(model, Hawkes) and model.surface is not None and not isinstance(trainer, RKHS):
        raise ValueError(
            "Only one trainer learns an RKHS of marks or of space. Use th.trainers.RKHS."
        )
    if checked_penalty(penalty) and not hasattr(trainer, "penalty"):
        raise ValueError(f"{type(trainer).__name__} takes no penalty. Use the Proximal trainer.")
    if penalty is not None:
        trainer = copy.copy(trainer)
        vars(trainer)["penalty"] = penalty
    if checkpoint is not None:
        trainer = copy.copy(trainer)
        trainer.checkpoint = (
            checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
        )
    with torch.enable_grad():
        result = trainer.run(model, events)  # type: ignore[arg-type]
    result.warn()
    return result


def _default(model: Hawkes | Conversions, events: object, penalty: Penalty) -> Trainer:
    if isinstance(model, Conversions):
        return ConversionMM()
    if isinstance(events, Counts):
        return MCEM()
    if isinstance(model.kernel, kernels.RKHS) and not penalty:
        with contextlib.suppress(ValueError):
            RKHS().check(model)
            return RKHS(epochs=20)
    if not isinstance(model.adjacency, Dense):
        is_community = isinstance(model.adjacency, Community) and not penalty
        is_community &= not isinstance(events, Store)
        trainer = Variational() if is_community else MM(penalty=penalty)
        with contextlib.suppress(ValueError):
            trainer.check(model)
            return trainer
    return LBFGS() if penalty.is_smooth(model.link is not None) else Proximal()
