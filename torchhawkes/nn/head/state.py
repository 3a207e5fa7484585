"""What a head carries from one chunk of a sequence to the next."""

from typing import Any, NamedTuple

from torch import Tensor

from torchhawkes.nn.head.next_event import NextEvent


class HeadState(NamedTuple):
    """All that the events so far mean for the later ones, for each of B sequences.

    Its size does not depend on their number. It keeps its gradients until you call `detach`.

    Attributes:
        law: ``[B]`` laws of the next event, whose gap counts from ``time``.
        hidden: ``[B, H]``, the encoder's state at the latest event.
        time: ``[B]``, when the latest event was. Zero before the first.
        until: ``[B]``, where the latest chunk ended, and so where the next one is scored from.
        has_begun: ``[B]``, whether there has been an event.

    Example:
        >>> head, hidden = th.nn.HawkesHead(8, num_types=1), torch.zeros(1, 2, 8)
        >>> times, types = torch.tensor([[0.5, 2.0]]), torch.tensor([[0, 0]])
        >>> loss, state = head(hidden, times, types, return_state=True)
        >>> state.detach().time.tolist()
        [2.0]
    """

    law: NextEvent
    hidden: Tensor
    time: Tensor
    until: Tensor
    has_begun: Tensor

    def detach(self) -> "HeadState":
        """The same values, cut from their graph, for truncated backpropagation."""
        return HeadState(self.law.detach(), *(field.detach() for field in self[1:]))

    def take(self, index: Any) -> "HeadState":
        """The state of some of the sequences. An index may repeat, to branch from one past."""
        return HeadState(self.law.take(index), *(field[index] for field in self[1:]))
