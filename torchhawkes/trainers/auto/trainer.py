"""The trainer that `fit` uses when none is named.

After the plain fit, it takes these steps.

- Smaller models. It also fits the model with no link, with a constant baseline, with one component
  less, with shared shapes, and with an exponential in place of a gamma kernel. If one of those is
  likelier, the fit goes on from it. This needs weights that are left to the data, no space, and up
  to four components. With no link, it also needs up to 50,000 events.
- Noisy components. A learned component is dropped if it adds over 0.05 to the branching and gains
  under 4 nats. With a shape for each pair, an edge is dropped if it gains under 4 nats plus the
  logarithm of the number of weights.
- Many weights. With 30 edges or more, their noise can raise the spectral radius. If it would add
  over 0.05, the weights shrink towards a pooled model, in which the types share one own weight and
  one weight between types. Edges that differ from those stay free, at a false discovery rate of 5%.
  The others keep the part of their spread that is more than noise.
- The test. What is left must beat a model with no excitation, in a likelihood-ratio test. One
  exponential needs 3.2 nats, and more parameters need more. A radius above 0.8 needs 6 nats more,
  since a chance trend can look like that, and a hidden level in the baseline 3 more. If the test
  fails, every weight is zero, and the kernel's shape means nothing.
"""

import dataclasses
from typing import Any

from torchhawkes.core.checks import OutOfRange, whole_number
from torchhawkes.core.parameters import fitted
from torchhawkes.data import Counts, Events, Observations
from torchhawkes.losses import NLL, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, Model
from torchhawkes.trainers.auto.earning import Earning, with_adjacency
from torchhawkes.trainers.auto.nesting import nested
from torchhawkes.trainers.base import Trainer, checked_penalty, default_trainer
from torchhawkes.trainers.capabilities import Feature, features
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.mcem import MCEM
from torchhawkes.trainers.newton.active_sets import ActiveSets
from torchhawkes.trainers.results import FitResult

MOST_NESTED = 50_000  # events, up to which the smaller models are fitted too
SLACK = 1e-3  # nats
POOLED = 0.3  # nats. The pooled model's fit may leave so much.
ROUGH = 0.01  # nats for each edge that a first fit of shapes per pair may leave


class Auto(Trainer):
    """Fit by maximum likelihood, and keep only the excitation that the events show.

    `fit` uses it when no trainer is named. It chooses a trainer for the model and the data. A fit
    that ends below a smaller model goes on from that model's fit. Components that fit only noise
    are dropped, many noisy weights shrink towards a pooled model, and what is left must beat a
    model with no excitation. Rounded times are integrated out. Where the events determine the
    weights, the result is that of the trainer that it chose.

    Args:
        seed: The seed of the random numbers, which rounded times, counts and communities need.
        penalty: One of `penalties`. It takes the place of the dropping and the shrinking.
        progress: Show a progress bar once a fit has taken two seconds.

    Example:
        >>> poisson = th.Hawkes(1, baseline=1.0, adjacency=0.0).simulate(1000)
        >>> result = th.fit(th.Hawkes(1), poisson, th.trainers.Auto())
        >>> result.model.spectral_radius(), result.excitation.upper_limits.item() < 0.2
        (0.0, True)
    """

    fits, takes, completes = Model, (Observations,), True
    serves, losses, gains_from_gpu = Feature.DEMANDS, (NLL,), True

    def __init__(
        self, seed: int = 0, penalty: Penalty | None = None, progress: bool = True
    ) -> None:
        self.seed, self.penalty = whole_number("seed", seed, 0), checked_penalty(penalty)
        self.progress = progress

    @property
    def minimised(self) -> Loss | None:
        return None if self.penalty else NLL()

    def require_served(self, model: Any, data: object = None) -> None:
        """The trainer that it chooses refuses what it cannot fit."""

    def chosen(self, model: Any, data: Any, checkpoint: Checkpoint | None = None) -> Trainer:
        is_rounded = model.is_rounded(data) and isinstance(model, Hawkes) and model.imputes(data)
        if is_rounded and not MCEM.objection(features(model, self.penalty)):
            return MCEM(self.seed, sweeps=2, prior=0, penalty=self.penalty, progress=self.progress)
        trainer = default_trainer(model, data, self.penalty, checkpoint)
        if self.penalty and not hasattr(trainer, "penalty"):
            raise ValueError(
                f"{type(trainer).__name__} takes no penalty. Use the Proximal trainer."
            )
        given: dict[str, Any] = {"seed": self.seed, "progress": self.progress}
        given |= {"penalty": self.penalty} if self.penalty else {}
        vars(trainer).update({name: x for name, x in given.items() if hasattr(trainer, name)})
        return trainer

    def run(self, model: Any, events: Any) -> FitResult:
        if not isinstance(model, Hawkes):  # which has no weights to test
            return self._plain(model, events, self.checkpoint)
        model.assemble()
        if not events.is_in_memory and model.is_rounded(events.sample()):
            raise ValueError(
                "The store's times are rounded, with many ties, and only events in memory can be "
                "fitted as such. Pass store.load(). If the times are exact, name a trainer, as in "
                "th.trainers.Newton() or trainer=newton."
            )
        trainer = self.chosen(model, events, self.checkpoint)
        if isinstance(trainer, MCEM):
            return self._on_intervals(trainer, model, events)
        if not model.is_rounded(events):
            return self._on_times(model, events, self.checkpoint)[0]
        result = self._on_uniform_times(model, events, self.checkpoint)[0]
        return result.noted(f"Each time was spread within its tick of {events.resolution:.6g}.")

    def _plain(
        self, model: Any, data: Any, checkpoint: Checkpoint | None = None, nats: float = 0.0
    ) -> FitResult:
        """A fit by the chosen trainer, which may stop so many ``nats`` short of the maximum."""
        trainer = self.chosen(model, data, checkpoint)
        if nats:
            vars(trainer)["tolerance"] = nats / model.observed(data).num_scored
        trainer.checkpoint = checkpoint
        trainer.require_served(model, data)
        return trainer.run(model, data)

    def _on_times(
        self, model: Any, data: Any, checkpoint: Checkpoint | None = None, width: float = 0.0
    ) -> tuple[FitResult, Any]:
        """The result, and the `Earning.structure` of its weights."""
        if not isinstance(self.chosen(model, data, checkpoint).minimised, NLL):
            return self._plain(model, data, checkpoint), None
        is_small = data.is_binned or data.is_coarse or len(data) <= MOST_NESTED
        smaller = list(nested(model)) if is_small or model.link else []
        # The shape of an absent edge is slow to settle, and is about to be dropped.
        is_rough = model.kernel.per_pair and bool(fitted(model.kernel)) and Earning.serves(model)
        result = self._plain(model, data, checkpoint, is_rough * ROUGH * model.num_types**2)
        data = model.observed(data)
        for own in smaller:
            result = self._at_least(result, own.model, own.lift, data)
        if not Earning.serves(model):
            return result, None
        earning = Earning(result, data, lambda own: self._refit(own, data))
        excitation, steps = earning.run(is_rough, width), earning.results
        result = dataclasses.replace(
            steps[-1],
            model=model,
            history=[loss for step in steps for loss in step.history],
            passes=earning.passes + sum(step.passes for step in steps),
            excitation=excitation,
        )
        return result.noted(str(excitation or "")), earning.structure

    def _refit(self, model: Hawkes, data: Any) -> FitResult:
        if model.adjacency.is_direct:
            return self._plain(model, data)
        trainer = ActiveSets(tolerance=POOLED / data.num_scored, progress=self.progress)
        return trainer.run(model, data)

    def _on_uniform_times(
        self, model: Hawkes, data: Events | Counts, checkpoint: Checkpoint | None = None
    ) -> tuple[FitResult, Any]:
        own = data.intervals()
        events = own.completed(self.seed).to(model.device)
        return self._on_times(model, events, checkpoint, float((own.highs - own.lows).mean()))

    def _at_least(self, result: FitResult, smaller: Hawkes, lift: Any, data: Any) -> FitResult:
        """``result``, or a fit from the smaller model's if that is likelier."""
        try:
            other = self._plain(smaller, data)
        except OutOfRange:  # it has no start at which every event is possible
            other = dataclasses.replace(result, passes=0)
        passes = result.passes + other.passes
        if (result.history[-1] - other.history[-1]) * data.num_scored > SLACK:
            lift()
            result = self._plain(result.model, data)
            passes += result.passes
        return dataclasses.replace(result, passes=passes)

    def _on_intervals(self, trainer: MCEM, model: Hawkes, data: Events | Counts) -> FitResult:
        """Uniform times within the intervals decide what is kept, and MCEM then estimates it.

        With no excitation, such times have exactly the law of the true ones, so the tests hold.
        """
        trainer.require_served(model, data)
        trainer.checkpoint = self.checkpoint
        first, structure = self._on_uniform_times(model, data)
        if Earning.serves(model) and not model.adjacency.outgoing().any():
            return first
        if structure is None:
            result = trainer.run(model, data)
        else:
            result = with_adjacency(model, structure, lambda own: trainer.run(own, data))
        tick = data.resolution and f"Times are rounded to {data.resolution:.6g}."
        result = dataclasses.replace(
            result, passes=first.passes + result.passes, excitation=first.excitation
        )
        return result.noted(tick or "", str(first.excitation or ""))
