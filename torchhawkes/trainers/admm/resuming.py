"""Checkpoints of several processes, which must all resume from the same round."""

import dataclasses
from typing import Any

from torchhawkes.optim.admm.consensus import Consensus, Solution
from torchhawkes.optim.admm.network import Network, Processes
from torchhawkes.trainers.checkpoint import Saver, State
from torchhawkes.trainers.fingerprints import settings, subject


class Generations:
    """Each process keeps its two latest states in a file of its own, ``path.rank``.

    They all write after the same rounds. So if a kill falls between their writes, the older state
    of the quicker ones is the newer state of the rest.
    """

    def __init__(self, trainer: Any, network: Network) -> None:
        self.trainer, self.network, self.saver = trainer, network, Saver()
        self.setup: State = {}
        self.latest: State = {}

    def resume(self, model: Any, data: Any, setup: State) -> State:
        """Find the newest round that all have. Returns the ``setup`` that belongs to it."""
        checkpoint, network = self.trainer.checkpoint, self.network
        if checkpoint is not None and isinstance(network, Processes):
            checkpoint = dataclasses.replace(checkpoint, path=f"{checkpoint.path}.{network.rank}")

        def read() -> list[int] | None:
            if checkpoint is None:
                return None
            own = {**settings(self.trainer), "workers": str(network.topology.workers)}
            self.saver = Saver(checkpoint, {"trainer": own, **subject(model, data)})
            return [_round(state) for state in self.saver.found.get("states", [{}])]

        found = network.agree(read)
        if None in found and any(found):
            raise ValueError("Some workers have a checkpoint and some do not. Give all the same.")
        if not (common := set.intersection(*(set(rounds or [0]) for rounds in found))):
            raise ValueError(
                f"The workers' checkpoints share no round: they hold {found}. Put back those that "
                f"are missing, or remove all of {self.trainer.checkpoint.path}.* to start afresh."
            )
        states = self.saver.found.get("states", [{}])
        self.latest = next(state for state in states if _round(state) == max(common))
        self.setup = self.saver.found["setup"] if self.latest else setup
        return self.setup

    def run(self, consensus: Consensus) -> Solution:
        def save() -> None:
            states = [self.latest, consensus.state()]
            self.saver.save({"setup": self.setup, "states": states})
            self.latest = states[1]

        if self.latest:
            consensus.restore(self.latest)
        else:
            consensus.begin()
        return consensus.run(lambda: self.saver.is_due, save)


def _round(state: State) -> int:
    return len(state.get("residuals", ()))
