"""An effect that is a power of the mark."""

from torch import Tensor

from torchhawkes.core.checks import as_numpy, positive_number, require
from torchhawkes.data import Events
from torchhawkes.models.marks.exponential import Exponential


class Power(Exponential):
    r"""An effect that is a power of a positive mark, such as a trade's volume.

    .. math:: \kappa = (\mathrm{mark} / \mathrm{reference})^{\mathrm{slope}}

    It is `Exponential` in the mark's logarithm, so ``rate`` is the index of a Pareto law.

    Args:
        name: The key in ``events.marks``. The other arguments are those of `Exponential`.

    Example:
        >>> impact = th.marks.Power("volume", reference=100.0, slope=0.5)
        >>> impact(torch.tensor([400.0]).double()).round(decimals=6).tolist()
        [2.0]
    """

    family = "power"
    neutral = 1.0

    def excess(self, marks: Tensor) -> Tensor:
        origin = self.origin()
        return (marks / (origin if origin > 0 else positive_number("reference", origin))).log()

    def mark_at(self, excess: Tensor) -> Tensor:
        return excess.exp() * self.origin()

    def column(self, events: Events) -> Tensor:
        marks = super().column(events)

        def check() -> None:
            values, fix = as_numpy(marks), "A power needs positive marks. Use marks.Exponential."
            require(f"marks[{self.name!r}]", values, values > 0, fix)

        events.remember("positive marks", self.name, check)
        return marks
