"""Any torch distribution on t > 0 as a kernel."""

import inspect
import math
import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import constraints

from torchhawkes.core.parameters import Onset, Quantity
from torchhawkes.kernels.parametric import Learn, Parameter, Parametric

Law = type[distributions.Distribution]


class Distribution(Parametric):
    """A kernel whose density is that of a distribution from ``torch.distributions``.

    The parameters keep their names, as in ``model.kernel.scale``, and their constraints give their
    bounds. A fit finds its own starting values, at any scale of time.

    Args:
        distribution: A class whose values are positive, or its name. Yours will do too.
        learn, components, per_pair: See `Parametric`.
        **parameters: Each a number, ``[K]`` or ``[D, D, K]``. None leaves it to the data.

    Example:
        >>> weibull = torch.distributions.Weibull
        >>> kernel = th.kernels.Distribution(weibull, scale=2.0, concentration=1.5)
        >>> kernel.cdf([2.0]).round(decimals=3).item()
        0.632
    """

    family = "distribution"

    def __init__(
        self,
        distribution: Law | str,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
        **parameters: Any,
    ) -> None:
        law = _found(distribution)
        vars(self).update(_law=law, declared=_declared(law))
        super().__init__(learn, components, per_pair, **parameters)
        words = re.sub("(?<=[a-z])(?=[A-Z])", "_", law.__name__).lower()
        self.fix(family=words, distribution=_name(law))

    def pdf(self, t: Tensor, *shape: Tensor) -> Tensor:
        law = _built(self._law, dict(zip(self.quantities, shape, strict=True)))
        return law.log_prob(t).exp().where(law.support.check(t), 0.0)

    def arguments(self) -> dict[str, Any]:
        shape = dict(zip(self.quantities, self.shape, strict=True))
        return super().arguments() | (shape if self.is_built_in else {})

    def extra_repr(self) -> str:
        return f"{self.distribution}, {super().extra_repr()}"


def _built(law: Any, values: dict[str, Any]) -> Any:
    takes_flag = "validate_args" in inspect.signature(law.__init__).parameters
    return law(**values, **({"validate_args": False} if takes_flag else {}))


def _declared(law: Law) -> dict[str, Parameter]:
    """A `Parameter` for each of the constructor's, in the range that its constraint gives."""
    name, ranges, declared = law.__name__, law.arg_constraints, dict[str, Parameter]()
    for key in inspect.signature(law).parameters:
        own = ranges.get(key) if isinstance(ranges, dict) else None
        low, high = getattr(own, "lower_bound", None), getattr(own, "upper_bound", math.inf)
        if own is constraints.real:
            declared[key] = Parameter(0.0, Quantity)
        elif own is not None and low is not None and not own.is_discrete:
            declared[key] = Parameter(min(low + 1, (low + high) / 2), above=low, limits=(low, high))
        elif key != "validate_args":
            raise ValueError(
                f"{name}'s {key} has no fixed range of real numbers, so it cannot be fitted. "
                "Write the density as a th.kernels.Parametric."
            )
    values = {n: torch.tensor(own.default, requires_grad=True) for n, own in declared.items()}
    support = _built(law, values).support
    start = torch.as_tensor(getattr(support, "lower_bound", -1.0))
    if support.is_discrete or start < 0:
        raise ValueError(
            f"{name} is no density on t > 0. Use one such as Weibull, LogNormal or HalfNormal."
        )
    if start.requires_grad:  # as a Pareto's scale, which moves the lag at which it jumps
        derivs = torch.autograd.grad(start, list(values.values()), allow_unused=True)
        moving = [name for name, slope in zip(values, derivs, strict=True) if slope is not None]
        declared |= {name: Parameter(declared[name].default, Onset) for name in moving}
    return declared


def _name(law: Law) -> str:
    is_torch = getattr(distributions, law.__name__, None) is law
    return law.__name__ if is_torch else f"{law.__module__}.{law.__qualname__}"


def _found(given: Any) -> Law:
    """The class with this name, among those that are defined already. Nothing is imported."""

    def descendants(law: Law) -> Iterator[Law]:
        for own in reversed(law.__subclasses__()):
            yield from (own, *descendants(own))

    for law in descendants(distributions.Distribution):
        if law is given or given in (_name(law), f"torch.distributions.{_name(law)}"):
            return law
    raise ValueError(
        f"distribution={given!r} is not known. Pass a class such as torch.distributions.Weibull, "
        "and not an instance. If it is your own, import its module first."
    )
