"""No background at all, for cascades."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import positive_number
from torchhawkes.core.parameters import Positive, Role
from torchhawkes.core.parts import Natural
from torchhawkes.data import Events
from torchhawkes.data.events import ROOT
from torchhawkes.models.baselines.constant import Constant


class Zero(Constant):
    """No event comes unprompted, as in a cascade of posts or an outbreak.

    Each sequence's first event is its root, which is given and not scored. So are any events at the
    very same time, since nothing could have triggered them. In `Counts`, each type's first count
    that is not zero is given.

    Args:
        root: How many times as many children a root has as another event with the same mark.
        learn: Whether a fit learns ``root``.

    Example:
        >>> baseline = th.baselines.Zero(root=2.0)
        >>> model = th.Hawkes(1, th.kernels.Exponential(1.0), baseline, adjacency=0.5)
        >>> round(model.log_likelihood(th.Events([0.0], end=100.0)).item(), 9)
        -1.0
    """

    family = "zero"
    has_roots = True
    root = Natural()

    def __init__(self, root: float = 1.0, learn: bool = False) -> None:
        super().__init__(0.0)
        self.quantity.hold()
        self._root = Positive("root", positive_number("root", root), 1.0, learn)
        self.fix(learn=bool(learn))
        if not learn and root == 1:
            self._root.describe(Role.NEUTRAL)

    def observed(self, data: Any) -> Any:
        if data.is_binned and self.weighs_roots:
            raise ValueError("Counts do not say which event is the root. Use Zero() as it is.")
        return data.after_roots()

    @property
    def weighs_roots(self) -> bool:
        return self._root.role is not Role.NEUTRAL

    def strengths(self, events: Events) -> Tensor | None:
        if not self.weighs_roots:
            return None
        return torch.where(events.after_roots().marks[ROOT] > 0, self.root, 1.0)

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        return np.full(sample.num_scored, 1e-100)  # so that a start explains every event

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        self._root.start(self.root)
