"""A kind of data that the package does not know."""

import numpy as np

import torchhawkes as th


class Inspections(th.Observations):
    """The faults that each round of inspection found, at uneven times."""

    def __init__(self, rounds, faults):
        self.rounds, self.faults = np.asarray(rounds), np.asarray(faults)

    def recorded(self):
        lows, highs = (np.repeat(own, self.faults) for own in (self.rounds[:-1], self.rounds[1:]))
        return th.Counts.from_intervals(lows, highs, start=self.rounds[0], end=self.rounds[-1])
