"""One fit in progress: its history, its progress bar, its checkpoint and its limit."""

import copy
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torchhawkes.core.state import snapshot
from torchhawkes.data import Events
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers.checkpoint import Saver, State
from torchhawkes.trainers.results import Status


class Stop(NamedTuple):
    """What `Trainer.iterate` returns, to say why the trainer stopped.

    Attributes:
        converged: Whether its stopping rule was met.
        message: A sentence for the user. By default the usual one for ``converged``.
        status: The `Status`, likewise.

    Example:
        >>> th.trainers.Stop(False, "The steps went in a circle. Try LBFGS.").converged
        False
    """

    converged: bool
    message: str = ""
    status: Status | None = None


class Ended(Exception):
    """The checkpoint holds the result of this very fit, which the model has taken on."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Run:
    """The state of a fit in progress: its history, its progress bar and its checkpoint.

    `Trainer.run` makes one and passes it to `Trainer.iterate`, which reports each loss to it.

    Args:
        trainer, model, data: Those of the fit.

    Attributes:
        history: The losses that have been recorded, also before an interruption.
        imputed: Sets of event times for the result.
        passes: The passes over the events so far, which the trainer adds to.
        device: Where the fit runs. By default that is the model's device.

    Example:
        >>> run = th.trainers.Run(th.trainers.LBFGS(), th.Hawkes(1), th.Events([1.0, 2.0]))
        >>> run.record(1.25)
        >>> run.history
        [1.25]
    """

    def __init__(self, trainer: Any, model: Any, data: Any) -> None:
        self.trainer, self.model, self.data, self.saver = trainer, model, data, Saver()
        self.history: list[float] = []
        self.imputed: list[Events] = []
        self.passes = 0.0
        self.device = model.device
        self.quiet_until = time.monotonic() + 0.01  # a smaller fit spares itself the bar

    @cached_property
    def bar(self) -> Any:
        """The progress bar, which opens at its first use."""
        shown = getattr(self.trainer, "progress", True)
        return progress(None, type(self.trainer).__name__, shown)

    @property
    def left(self) -> int:
        """How many more iterations the trainer's ``max_iterations`` allows."""
        return self.trainer.max_iterations - self.trainer.iterations(self.history)

    def resume(self, model: Any = None) -> State:
        """Take up the checkpoint, if there is one, and return what `offer` kept in it.

        Call it once the model has been initialized. ``model`` is the part that identifies the fit.
        If the fit has ended there, this raises `Ended`, for `Trainer.run` to catch.
        """
        self.saver = Saver.of(self.trainer, model or self.model, self.data, self.model)
        if (ending := self.saver.ending) and ending["limits"] == self._limits():
            self.model.load_state_dict(ending["model"], strict=False)
            self.history[:] = ending["history"]
            status = Status(ending["status"]) if ending["status"] else None
            raise Ended(Stop(ending["converged"], ending["message"], status))
        if "model" in (found := self.saver.found):
            self.model.load_state_dict(found["model"], strict=False)
        self.history[:] = found.get("history", [])
        return found

    def record(self, loss: float) -> None:
        """Note the loss after one more iteration."""
        self.history.append(loss)
        if "bar" in vars(self) or time.monotonic() > self.quiet_until:
            self.bar.set_postfix(loss=f"{loss:.10g}", refresh=False)
            self.bar.update()

    def state(self, **own: Any) -> State:
        """A checkpoint's content: the model, the history, and the trainer's ``own`` arrays."""
        return {"model": snapshot(self.model), "history": list(self.history), **own}

    def offer(self, own: Callable[[], State]) -> None:
        """Write a checkpoint with ``own()``, if it is time to."""
        if self.saver.is_due:
            self.saver.save(self.state(**own()))

    def end(self, stop: Stop) -> None:
        """Keep the result in the checkpoint, so that a kill before it is saved loses nothing."""
        if self.saver:
            own = {
                "converged": bool(stop.converged),
                "message": stop.message,
                "limits": self._limits(),
            }
            ending = self.state(status=stop.status and stop.status.value, **own)
            self.saver.end({} if self.imputed else ending)  # those are not in the model

    def _limits(self) -> str:
        return str([getattr(self.trainer, name, None) for name in ("max_iterations", "tolerance")])

    def aside(self) -> "Run":
        """A run on the same bar, for a trial that leaves no history and no checkpoint."""
        other = copy.copy(self)
        other.bar, other.saver, other.history = self.bar, Saver(), []
        return other

    def close(self) -> None:
        """Close the progress bar, if it was opened."""
        if "bar" in vars(self):
            self.bar.close()
