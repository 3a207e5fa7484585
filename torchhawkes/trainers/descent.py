"""What the full-batch trainers share: rounds of descent, searches for delays, and when to stop."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.core.parameters import Role
from torchhawkes.data import Bins, Data, Events, Store
from torchhawkes.losses import NLL, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.optim.arrays import Array
from torchhawkes.optim.newton import Position
from torchhawkes.trainers.backgrounds import relearn_background
from torchhawkes.trainers.base import Trainer, checked_loss, checked_penalty
from torchhawkes.trainers.checkpoint import Journal
from torchhawkes.trainers.objective import Objective
from torchhawkes.trainers.results import Status
from torchhawkes.trainers.running import Run, Stop

# In one round a decay or a width changes by at most this factor. A wild trial step could
# otherwise open a window over all pairs of events, or leap to where the loss is flat.
TRUST = math.log(10)
RUNAWAY = math.log(1e12)
ROUND_LENGTH = 200
# Where no step helps, a slope up to this is put down to rounding, which float32 makes coarse.
ROUNDED_SLOPE = 2e-3
MAX_SEARCHES = 10
STUCK = "No step lowers the loss. Try other starting values."
# A network can go on gaining crumbs for ever. It is done when this many iterations gain less
# than this many nats in all, which is far below the noise in any estimate.
NETWORK_ITERATIONS, NETWORK_GAIN = 100, 0.25

Record = Callable[[float], None]


class Descent(Trainer):
    """Minimise an exact loss on all the data.

    Args:
        loss: `NLL` (the default), `LSE`, or for counts `BinnedNLL`.
        max_iterations: The limit over all rounds.
        tolerance: Stop when less than this is left to gain: in nats per event for the NLL, and
            relative to a Poisson fit's error for the LSE.
        progress: Show a progress bar once a fit has taken two seconds.
        penalty: One of `penalties`. The result's history includes it.
    """

    gains_from_gpu = True
    takes = (Events, Store, Bins)
    takes_noise, records_start = False, True

    def __init__(
        self,
        loss: Loss | None = None,
        max_iterations: int = 2000,
        tolerance: float = 1e-11,
        progress: bool = True,
        penalty: Penalty | None = None,
    ) -> None:
        self.loss = self.require_loss(checked_loss(loss, NLL()))
        self.penalty = checked_penalty(penalty)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance, self.progress = positive_number("tolerance", tolerance), progress

    def iterate(self, model: Hawkes, events: Data, run: Run) -> Stop:
        model.initialize(events)
        found = run.resume()
        objective = self.objective(model, events)
        objective.journal = Journal(run.saver)
        stop = self._settle(objective, run, found)
        run.passes = objective.passes
        return stop

    def objective(self, model: Hawkes, events: Data) -> Objective:
        """The function that it minimises."""
        return Objective(model, events, self.loss, self.penalty)

    def _settle(self, objective: Objective, run: Run, found: dict[str, Any]) -> Stop:
        """Descend, then search for what has no gradient, until the search gains nothing."""
        model, events = objective.model, objective.events
        for search in range(found.get("search", 0), MAX_SEARCHES):
            stop = self._alternate(objective, run, search, found.pop("position", None))
            is_on_kink = stop.message == STUCK and len(model.kernel.kinks()) > 0
            if not (stop.converged or is_on_kink):
                return stop
            # Less than a tenth of a nat in all tells no two shapes apart.
            if objective.search(lambda: run.bar.update(), is_on_kink) < 0.1 / events.num_scored:
                break
        else:
            return Stop(False, "The kernel's kinks did not settle. Fit it again.", Status.STUCK)
        point, message = objective.read(), self.result(model, True, run.history).message
        if name := objective.first_logarithm(
            (point <= objective.lower) | (point >= objective.upper)
        ):
            message += f" {name} is at the end of its range, so another family may suit better."
        return Stop(True, message)

    def _alternate(self, objective: Objective, run: Run, search: int, resumed: Any) -> Stop:
        """Descend, and learn any background from the result, until that no longer moves it."""
        while True:
            point, stop = self._minimise(objective, run, search, resumed)
            objective.write(point)
            if not (stop.converged and relearn_background(objective.model, objective.events)):
                return stop
            resumed = None

    @abstractmethod
    def descend(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        """One round: the best position, and the steepest way down from it at unit curvature."""

    @property
    def flat_slope(self) -> float:
        """At unit curvature a slope s leaves s² / 2 to gain. The margin allows for flat valleys."""
        return math.sqrt(self.tolerance) / 30

    def _minimise(
        self, objective: Objective, run: Run, search: int, resumed: Any
    ) -> tuple[Array, Stop]:
        def opening() -> dict[str, Any]:
            return run.state(position=here.on(None), search=search)

        def record(value: float) -> None:
            run.record(value * objective.scale)

        if resumed:
            here = Position(*resumed).on(objective.device)
        else:
            objective.journal.end()
            point = objective.read()
            here = Position(point, *objective(point, must_exist=True))
            record(here.value)
        history, has_network = run.history, objective.has_role(Role.MODULE).any()
        length = NETWORK_ITERATIONS if has_network else ROUND_LENGTH
        length = int(min(length, objective.journal.longest_round(len(here.point))))
        while run.left > 0:
            before = here.value
            objective.journal.begin(opening)
            here, slope = self.descend(objective, here, min(run.left, length), record)
            if name := objective.first_logarithm(abs(here.point) > RUNAWAY):
                return here.point, Stop(
                    False,
                    f"{name} ran off without limit. Hold it with learn=False.",
                    Status.RUNAWAY,
                )
            is_stuck = before - here.value < self.tolerance
            is_flat = slope <= (ROUNDED_SLOPE if is_stuck else 0) + self.flat_slope
            if has_network and len(history) > length:
                gain = (history[-1 - length] - history[-1]) / objective.scale
                is_flat |= is_stuck or gain * objective.events.num_scored < NETWORK_GAIN
            if is_flat:
                return here.point, Stop(True)
            if is_stuck and run.left > 0:
                return here.point, Stop(False, STUCK, Status.STUCK)
        return here.point, Stop(False)
