"""What every trainer provides and reports."""

import contextlib
import re
from typing import Any, ClassVar

from torchhawkes.data import Bins, Clicks, Counts, Events, Store
from torchhawkes.losses import NLL, BinnedNLL, Loss
from torchhawkes.losses.exact import LeastSquares
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, Model
from torchhawkes.runtime import signals
from torchhawkes.trainers.capabilities import HOLDABLE, NEEDS, Feature, features
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.results import FitResult
from torchhawkes.trainers.running import Ended, Run, Stop

_WRONG_DATA = {
    Bins: "cannot fit counts by their bins",
    Clicks: "cannot fit conversions",
    Counts: "needs exact times, and these are known only up to intervals",
    Store: "cannot read a store in pieces, so it needs store.load()",
}
_RANKED: dict[int, type["Trainer"]] = {}


class Trainer:
    """The base of all estimators. Pass one to `fit` to choose how a model is fitted.

    A subclass declares what it serves, and defines `iterate`, or else all of `run`. Its refusals,
    and whether `fit` chooses it by default, follow from the declaration.

    Attributes:
        fits, takes: The kind of model, and the kinds of data, that it fits.
        completes: Whether it allows for rounded times.
        serves: The features of a model and a penalty that it can fit.
        conflicts: Sets of features that it cannot fit together.
        needs: The feature that a model must have, if any.
        losses: The kinds of loss that it can minimise.
        takes_noise: Whether that loss may be a random estimate.
        rank: Its place among the trainers that `fit` chooses from, or that a refusal suggests.
        default_for: `fit` chooses it only for models with this feature. None means never.
        default_unless: Nor does it choose it for a model with any of these.
        gains_from_gpu: Whether its work lies in passes over the events, so that the command line
            takes a GPU for a large fit.
        checkpoint: What `fit` was given, for a trainer that can resume.

    Example:
        >>> class StartOnly(th.trainers.Trainer):
        ...     def iterate(self, model, events, run):
        ...         model.initialize(events)
        ...         run.record(th.losses.NLL()(model, events).item())
        ...         return th.trainers.Stop(True, "Kept the starting values.")
        >>> th.fit(th.Hawkes(1), th.Hawkes(1).simulate(200), StartOnly()).message
        'Kept the starting values.'
    """

    fits: ClassVar[type[Model]] = Hawkes
    completes: ClassVar[bool] = False
    takes: ClassVar[tuple[type, ...]] = (Events,)
    serves: ClassVar[Feature] = Feature.GRADIENTS | Feature.PENALTIES
    conflicts: ClassVar[tuple[Feature, ...]] = ()
    needs: ClassVar[Feature] = Feature.NONE
    losses: ClassVar[tuple[type[Loss], ...]] = (Loss,)
    takes_noise: ClassVar[bool] = True
    rank: ClassVar[int]
    default_for: ClassVar[Feature | None] = Feature.NONE
    default_unless: ClassVar[Feature] = Feature.NONE
    gains_from_gpu: ClassVar[bool] = False
    records_start: ClassVar[bool] = False  # whether its history begins before the first iteration
    checkpoint: Checkpoint | None = None

    def __init_subclass__(cls) -> None:
        if "rank" in vars(cls) and cls.__module__.startswith("torchhawkes."):
            _RANKED[cls.rank] = cls

    @classmethod
    def by_default(cls) -> "Trainer":
        """The trainer as `fit` builds it when none is given."""
        return cls()

    @classmethod
    def objection(cls, found: dict[Feature, str]) -> str:
        """Why it cannot do a fit that has these `features`. Empty if it can."""
        for feature, words in found.items():
            if feature in Feature.DEMANDS & ~cls.serves:
                return f"cannot {words}" + " unless it is held with learn=False" * (
                    feature in HOLDABLE
                )
        for conflict in cls.conflicts:
            if all(feature in found for feature in conflict):
                return f"cannot both {' and '.join(found[feature] for feature in conflict)}"
        return f"needs {NEEDS[cls.needs]}" if cls.needs and cls.needs not in found else ""

    def require_served(self, model: Any, data: object = None) -> None:
        """Raise unless the declaration covers this fit. The error names a trainer that does."""
        kind, found = _demands(model, data, getattr(self, "penalty", None))
        if kind is Counts and getattr(getattr(self, "loss", None), "needs_bins", False):
            kind = Bins
        if not (is_its_kind := isinstance(model, self.fits)):
            objection = f"cannot fit a {type(model).__name__}"
        elif not issubclass(kind, (Events, *self.takes)):
            objection = _WRONG_DATA.get(kind, f"cannot fit {kind.__name__}")
        elif not (objection := self.objection(found)):
            return
        fix = "Use a model, or a penalty, without that"
        fix = fix if is_its_kind else f"Give it a {self.fits.__name__}"
        if others := _serving(model, kind, found):
            name = others[0].__name__
            config = re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()
            fix = f"Use th.trainers.{name}, or trainer={config}"
            fix += ", with the NLL" * (others[0].default_for is None)
        elif kind is Counts and _serving(model, Bins, found):
            fix = "Use th.trainers.Newton(th.losses.BinnedNLL()), or trainer=newton loss=binned_nll"
        raise ValueError(f"{type(self).__name__} {objection}. {fix}.")

    def chosen(self, model: Any, data: Any, checkpoint: Checkpoint | None = None) -> "Trainer":
        """The trainer that does the work of this fit. Unless it delegates, that is itself."""
        return self

    def require_loss(self, loss: Loss) -> Loss:
        """``loss``, if it is one that this trainer can minimise."""
        if not isinstance(loss, self.losses) or (loss.is_random and not self.takes_noise):
            exact = ", which is random: it needs an exact loss" * loss.is_random
            other = "Lightning" if loss.is_random else "LBFGS"
            raise ValueError(
                f"{type(self).__name__} does not minimise the {type(loss).__name__}{exact}. Use "
                f"{other} for that (trainer={other.lower()}), or leave the loss out."
            )
        return loss

    def check(self, model: Hawkes) -> None:
        """Raise unless this trainer, with its loss and penalty, serves all of the model's parts."""
        if isinstance(loss := getattr(self, "loss", None), Loss):
            self.require_loss(loss).check(model)
        self.require_served(model)

    @property
    def minimised(self) -> Loss | None:
        """The loss whose plain minimum the fit ends at, if there is one."""
        return None if getattr(self, "penalty", None) else getattr(self, "loss", None)

    @property
    def aim(self) -> str:
        """What it optimises, in words."""
        loss = getattr(self, "loss", None) or (self.losses == (NLL,) and NLL())
        loss = loss.exact() if isinstance(loss, Loss) else loss
        if isinstance(loss, LeastSquares):
            return "the least-squares error"
        return "the likelihood" if isinstance(loss, NLL) else "its own criterion"

    def run(self, model: Any, events: Any) -> FitResult:
        """Fit ``model`` in place, starting with ``model.initialize(events)``."""
        self.check(model)
        events = self.observed(model, events)
        with contextlib.ExitStack() as stack:
            run = stack.enter_context(contextlib.closing(Run(self, model, events)))
            if self.checkpoint is not None:
                stack.enter_context(self.checkpoint.owned())
                stack.enter_context(signals.put_off())
            try:
                run.end(stop := self.iterate(model, events, run))
            except Ended as ended:
                stop = ended.stop
        converged, message, status = stop
        result = self.result(model, converged, run.history)
        own = (message or result.message, run.history, run.imputed, status or result.status)
        return FitResult(model, converged, *own, run.passes, run.device)

    def observed(self, model: Any, data: Any) -> Any:
        """``data`` as `iterate` gets them."""
        loss = getattr(self, "loss", None)
        if isinstance(loss, Loss) and (Bins in self.takes or loss.needs_bins):
            return loss.observed(model, data)
        return model.observed(data)

    def iterate(self, model: Any, events: Any, run: Run) -> Stop:
        """Initialize the model and improve it, reporting to ``run``."""
        raise NotImplementedError(f"{type(self).__name__} must define iterate or run.")

    def iterations(self, history: list[float]) -> int:
        """How many iterations ``history`` holds."""
        return max(0, len(history) - self.records_start)

    def result(self, model: Hawkes, converged: bool, history: list[float]) -> FitResult:
        """The result of a fit that has ended in one of the two usual ways."""
        message = f"It reached max_iterations={getattr(self, 'max_iterations', None)}. Raise that."
        if converged:
            message = f"Converged in {self.iterations(history)} iterations."
        return FitResult(model, converged, message, history)


def default_trainer(
    model: Any, data: object, penalty: Penalty | None, checkpoint: Checkpoint | None = None
) -> Trainer:
    """The first in rank that serves this fit. If none does, one whose refusal says why.

    One that has begun the fit in ``checkpoint`` goes first, so that a new default loses no run.
    """
    kind, found = _demands(model, data, penalty)
    is_beyond_times = kind is Counts and not (data.can_be_placed and _serving(model, kind, found))  # type: ignore[attr-defined]
    if (
        is_beyond_times
        and (by_bins := _serving(model, Bins, found))
        and not (model.link or model.space)
    ):
        return by_bins[0](BinnedNLL())  # type: ignore[call-arg]
    author = checkpoint and checkpoint.author()
    able = sorted(_serving(model, kind, found), key=lambda own: own.__name__ != author)
    for own in (*able, *_ranked(model, kind)):
        if own.default_for in (Feature.NONE, *found):
            return own.by_default()
    model.check(data)
    raise ValueError(f"No trainer fits a {type(model).__name__} to {kind.__name__}.")


def _demands(model: Any, data: object, penalty: Any) -> tuple[type, dict[Feature, str]]:
    if not isinstance(model, Hawkes):
        return (Events if data is None else type(data)), {}
    model.assemble()
    kind = next((kind for kind in _WRONG_DATA if isinstance(data, kind)), Events)
    kind = Bins if kind is Counts and model.counting is not None else kind
    return kind, features(model, penalty if isinstance(penalty, Penalty) else Penalty())


def _ranked(model: Model, kind: type) -> list[type[Trainer]]:
    """Those for the narrowest kind of model that ``model`` is of, that take this kind of data."""
    able = [own for _, own in sorted(_RANKED.items()) if isinstance(model, own.fits)]
    return [own for own in able if own.fits is able[0].fits and issubclass(kind, own.takes)]


def _serving(model: Model, kind: type, found: dict[Feature, str]) -> list[type[Trainer]]:
    """The ranked trainers that can do a fit, less those that are meant for other models."""
    able = (own for own in _ranked(model, kind) if not own.objection(found))
    able = (own for own in able if not any(feature in found for feature in own.default_unless))
    return [own for own in able if not own.default_for or own.default_for in found]


def checked_loss(loss: Loss | None, default: Loss) -> Loss:
    if not isinstance(loss, Loss | None):
        raise ValueError(f"loss={loss!r} is no loss. Pass th.losses.NLL(), say.")
    return default if loss is None else loss


def checked_penalty(penalty: Penalty | None) -> Penalty:
    if not isinstance(penalty, Penalty | None):
        raise ValueError(f"penalty={penalty!r} is no penalty. Pass th.penalties.L1(0.001), say.")
    return Penalty() if penalty is None else penalty
