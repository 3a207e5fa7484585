"""Choosing the simplest model that the data cannot tell from the best."""

import copy
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhawkes.analysis.inference.criteria import information_criteria
from torchhawkes.analysis.inference.tables import aligned
from torchhawkes.core.parameters import fitted
from torchhawkes.data import Data, Events
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models.base import Model
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import ConvergenceWarning, ExplosionWarning, FitResult, Trainer, fit
from torchhawkes.trainers.base import default_trainer

CRITERIA = ("held_out", "aic", "bic")
TIE = 2.0  # in the AIC or the BIC, or in held-out nats
PARTS = 20  # of the held-out events, for the standard error of a difference


class Trial(NamedTuple):
    """One candidate. A lower score is better: the held-out NLL per event, the AIC or the BIC."""

    model: int  # its place in the list
    penalty: Penalty | None
    score: float
    result: FitResult


@dataclasses.dataclass(frozen=True)
class Selection:
    """The outcome of `select`.

    Attributes:
        result: The fit of the chosen candidate to all the events.
        best: The chosen candidate's trial.
        trials: One for each candidate, with its ``model`` index, ``penalty``, ``score`` and
            ``result``. A lower score is better.
        criterion: What the scores are: ``"held_out"``, ``"aic"`` or ``"bic"``.
    """

    result: FitResult
    best: Trial
    trials: list[Trial]
    criterion: str

    @property
    def model(self) -> Any:
        """The chosen model, fitted to all the events."""
        return self.result.model

    def __str__(self) -> str:
        rows = [("", "model", "penalty", self.criterion, "")]
        for trial in self.trials:
            described = trial.result.model.describe(), str(trial.penalty or "none")
            note = "" if trial.result.converged else "not converged"
            rows.append(("*" * (trial is self.best), *described, f"{trial.score:.8g}", note))
        return aligned(rows)


def select(
    models: Model | Sequence[Model],
    events: Observations,
    penalties: Sequence[Penalty | None] = (None,),
    criterion: str | None = None,
    trainer: Trainer | None = None,
    held_out: float | None = None,
    seed: int = 0,
) -> Selection:
    """Choose among models and penalties, by fitting a copy of each model with each penalty.

    It is the one with the fewest parameters among those that the events cannot tell from the best:
    within 2 in the AIC or the BIC, or within 2 nats or a standard error on held-out events.

    Args:
        models: The candidates, which stay as they are.
        events: The data. `Counts` are scored by their bins.
        penalties: The penalties to try. None stands for no penalty.
        criterion: ``"held_out"``, ``"aic"`` or ``"bic"``. The last two use `degrees_of_freedom`.
            The default is the BIC for plain fits by maximum likelihood. It is ``"held_out"`` with a
            penalty, a ``held_out`` share, another loss, or parameters that cannot be counted.
        trainer: The estimator, as in `fit`. By default `fit` chooses one.
        held_out: The share of events that is held out, by default 0.2: the last of them, with the
            rest as history, or whole sequences if there are five or more. The winner is refitted.
        seed: Decides which sequences are held out.

    Returns:
        A `Selection`, with the chosen ``model`` fitted to all the events, and the score of each of
        the ``trials``.

    Example:
        >>> events = th.Hawkes(1, th.kernels.Exponential([0.5, 20.0]), 1.0, 0.6).simulate(2000)
        >>> models = [th.Hawkes(1, th.kernels.Exponential(components=k)) for k in (1, 2, 3)]
        >>> th.select(models, events).model.kernel.components
        2
    """

    models = list(models) if isinstance(models, Iterable) else [models]
    if not (models and penalties and all(getattr(model, "can_refit", False) for model in models)):
        raise ValueError("select needs at least one th.Hawkes, and one penalty or None.")
    if criterion is None:
        is_plain = held_out is None and not any(penalties) and not getattr(trainer, "penalty", None)
        is_plain &= trainer is None or isinstance(trainer.minimised, NLL)
        criterion = "bic" if is_plain and all(own.is_countable() for own in models) else "held_out"
    if criterion not in CRITERIA:
        raise ValueError(f"criterion={criterion!r} is not known. Use one of {list(CRITERIA)}.")
    if len(outcomes := sorted({model.outcome for model in models})) > 1:
        raise ValueError(
            f"Models of {' and of '.join(outcomes)} score different things. Compare one kind."
        )
    data = given = recorded(events)
    models = copy.deepcopy(models)
    for model in models:  # all must score the same events
        data = model.comparable(data, seed)
    is_coarse = given.is_coarse and not (data.is_coarse or data.is_binned)
    share = 0.2 if held_out is None else held_out
    train, test = data.split(share, seed) if criterion == "held_out" else (data, data)
    trials = []
    candidates = list(itertools.product(range(len(models)), penalties))
    for number, penalty in progress(candidates, "select"):
        model = copy.deepcopy(models[number])
        with warnings.catch_warnings():  # the table shows these, and the winner's are repeated
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", ExplosionWarning)
            # Beside other penalties, None stands for the plain estimate.
            own = trainer or (default_trainer(model, train, penalty) if any(penalties) else None)
            result = fit(model, train, own, penalty)
        trials.append(Trial(number, penalty, _score(model, test, criterion), result))
    best = min(trials, key=lambda trial: trial.score)
    if math.isinf(best.score):
        raise ValueError("Every candidate finds some event impossible. Add one without a link.")
    simpler = (
        trial for trial in sorted(trials, key=_complexity) if _is_tied(trial, best, test, criterion)
    )
    best = next(simpler)
    if criterion != "held_out" and not is_coarse:
        best.result.warn()
        return Selection(best.result, best, trials, criterion)
    result = fit(
        copy.deepcopy(models[best.model]), given if is_coarse else data, trainer, best.penalty
    )
    return Selection(result, best, trials, criterion)


def _complexity(trial: Trial) -> tuple[int, int, float]:
    """A spare component whose weight is zero is not free, though it adds no degree of freedom."""
    model = trial.result.model
    size = sum(part.raw.numel() for part in fitted(model).values())
    return model.degrees_of_freedom(), size, trial.score


@torch.no_grad()
def _is_tied(trial: Trial, best: Trial, test: Data, criterion: str) -> bool:
    if criterion != "held_out":
        return trial.score - best.score <= TIE
    shortfall = (trial.score - best.score) * test.num_scored
    models = (trial.result.model, best.result.model)
    if shortfall <= TIE or math.isinf(shortfall):
        return shortfall <= TIE
    reach = max(model.reach() for model in models)
    gaps = [(models[0](own) - models[1](own)).item() for own in test.blocks(PARTS, reach)]
    return bool(shortfall <= np.std(gaps) * len(gaps) ** 0.5)


def held_out_likelihood(
    model: Model,
    events: Observations,
    held_out: float = 0.2,
    trainer: Trainer | None = None,
    seed: int = 0,
    penalty: Penalty | None = None,
) -> float:
    """Fit a copy of a model to a part of the events, and score it on the rest.

    Args:
        model: The model, which stays as it is.
        events: All the events.
        held_out: The share that is held out. It is the last events, with the others as their
            history, or whole sequences if there are five or more.
        trainer: The estimator, as in `fit`. By default `fit` chooses one.
        seed: Decides which sequences are held out.
        penalty: One of `penalties`, for the fit.

    Returns:
        The log-likelihood per held-out event, in nats. Higher is better.

    Example:
        >>> events = th.Hawkes(1, th.kernels.Gamma(4.0, 2.0), 0.2, 0.7).simulate(5000)
        >>> right, wrong = th.Hawkes(1, th.kernels.Gamma()), th.Hawkes(1)
        >>> th.held_out_likelihood(right, events) > th.held_out_likelihood(wrong, events)
        True
    """
    if not getattr(model, "can_refit", False):
        raise ValueError(f"A {type(model).__name__} cannot be fitted here. Use model.evaluate.")
    model = copy.deepcopy(model)
    train, test = model.comparable(recorded(events), seed).split(held_out, seed)
    return -_score(fit(model, train, trainer, penalty).model, test, "held_out")


@torch.no_grad()
def _score(model: Model, events: Events, criterion: str) -> float:
    if criterion == "held_out":
        return -model.log_likelihood(events).item() / model.observed(events).num_scored
    return getattr(information_criteria(model, events), criterion)
