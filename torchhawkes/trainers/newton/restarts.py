"""Ways out of the usual local optima of a kernel with several components of one family.

There one component does the work of two, while another has strayed to a far shape or has lost its
weight. A component with no weight has no gradient in its shape, so no step brings it back.

A mixture of exponentials, gammas or power laws can settle with one component spent on a few events.
`Newton` then tries splitting another in its place. A gamma or a power law that has lost all its
weight is also tried again from its starting shape. On up to 20,000 events, power laws are tried at
a ladder of lags too. LBFGS, sums of different families and shapes per pair get no second start.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Positive, Quantity, Role
from torchhawkes.optim import Vector
from torchhawkes.optim.newton import Position
from torchhawkes.trainers.objective import Objective

SPLIT = 3.0  # the halves begin at this many times the time scale, and at that share of it
STRAY = 15.0  # the ratio of time scales beyond which components are further apart than the halves
SHARES = (0.03, 0.2, 0.5, 0.8, 0.97)  # of the response, at whose lags a component is tried
MOST_RESPREAD = 20_000  # events. More of them tell the components apart.
STRETCHES = (0.1, 1.0, 10.0)  # of its first time scale, at which a lost component is tried again


def other_starts(objective: Objective, point: Vector) -> Iterator[Position]:
    """Where to descend from again, if ``point`` looks like such an optimum."""
    kernel = objective.model.kernel
    shapes = sorted((p for p in kernel.parts() if p in objective.pieces), key=lambda p: not p.time)
    weight = next((part for part in objective.pieces if part.role is Role.WEIGHT), None)
    if not (shapes and isinstance(weight, Quantity) and "component" in weight.axes):
        return
    is_mixture = all(
        isinstance(p, Positive) and p.raw.shape == (kernel.components,) for p in shapes
    )
    if not (is_mixture and kernel.components > 1 and shapes[0].time):
        return
    mixture = _Mixture(objective, as_numpy(point), shapes, weight)
    # With a second parameter, a component can stray in form and keep its time scale.
    has_form = len(shapes) > 1
    if has_form and not mixture.masses.all():
        yield mixture.revived(int(mixture.masses.argmin()))
    if (is_stray := mixture.lie_apart() | has_form).any():
        yield mixture.split(int(np.where(is_stray, mixture.masses, np.inf).argmin()))
    is_cheap = objective.whole.num_scored <= MOST_RESPREAD and objective.model.space is None
    if is_cheap and kernel.offers("shapes_at"):
        yield from mixture.respread()


class _Mixture:
    """The components at ``point``. The first of ``shapes`` is a power of their time scale.

    Attributes:
        firsts, logs: ``[parameter, component]``, the shapes' logarithms at the start and now.
        places: The logarithm of each component's time scale.
        masses: The sum of each component's weights.
    """

    def __init__(
        self, objective: Objective, point: Vector, shapes: list[Quantity], weight: Quantity
    ) -> None:
        self.objective, self.point, self.shapes, self.weight = objective, point, shapes, weight
        self.powers, self.sizes = np.array([part.time for part in shapes]), as_numpy(weight.scale)
        self.firsts = np.log([as_numpy(part.scale) for part in shapes])
        self.logs = self.firsts + np.stack([point[objective.pieces[part]] for part in shapes])
        self.weights = point[objective.pieces[weight]].reshape(self.sizes.shape) * self.sizes
        self.places = self.logs[0] / self.powers[0]
        self.masses = self.weights.reshape(-1, len(self.places)).sum(0)

    def lie_apart(self) -> NDArray[np.bool_]:
        """Whether each component is far in time from all the others."""
        apart = np.abs(self.places - self.places[:, None])
        np.fill_diagonal(apart, np.inf)
        return np.asarray(apart.min(1) > math.log(STRAY))

    def split(self, stray: int) -> Position:
        """With ``stray`` moved to share the work of the heaviest other component."""
        logs, weights = self.logs.copy(), self.weights.copy()
        busy = int(np.where(np.arange(len(self.masses)) == stray, -np.inf, self.masses).argmax())
        side = math.copysign(math.log(SPLIT), self.places[stray] - self.places[busy])
        logs[:, [stray, busy]] = logs[:, [busy]] + np.outer(self.powers, [side, -side])
        weights[..., [stray, busy]] = weights[..., [busy]] / 2
        return self._position(logs, weights)

    def revived(self, lost: int) -> Position:
        """With ``lost`` back in its first form, on the time scale at which weight gains most."""

        def stretched(factor: float) -> Position:
            logs = self.logs.copy()
            logs[:, lost] = self.firsts[:, lost] + self.powers * math.log(factor)
            return self._position(logs, self.weights)

        def steepest(there: Position) -> float:
            derivs = there.gradient[self.objective.pieces[self.weight]].reshape(self.sizes.shape)
            return float(derivs[..., lost].min())

        return min(map(stretched, STRETCHES), key=steepest)

    def respread(self) -> Iterator[Position]:
        """With one component light-tailed at each of a ladder of lags, and the others heavy.

        One heavy tail can pass for the whole response, and leave another component any small
        feature to follow. So the optima are many, and lie far apart.
        """
        kernel, span = self.objective.model.kernel, self.objective.whole.span
        self.objective.write(self.objective.placed(self.point))
        lags = span * np.geomspace(1e-9, 1, 200)
        cdf = as_numpy(kernel.cdf(lags))
        whole, seen = cdf @ self.masses, self.weights * cdf[-1]
        *ladder, median = lags[np.searchsorted(whole, np.array([*SHARES, 0.5]) * whole[-1])]
        spread = np.repeat(seen.mean(-1, keepdims=True), len(self.masses), -1)
        for lag in ladder:
            for moved in range(len(self.masses)):
                logs, weights = self.logs.copy(), self.weights.copy()
                logs[:, moved] = self._logs(kernel.shapes_at(lag)[0])
                weights[..., moved] = seen.sum(-1) / 4
                yield self._position(logs, weights)
            logs = np.repeat(self._logs(kernel.shapes_at(median)[1])[:, None], len(self.masses), 1)
            logs[:, 0] = self._logs(kernel.shapes_at(lag)[0])
            yield self._position(logs, spread)

    def _logs(self, shape: tuple[float, ...]) -> Vector:
        return np.log([x - part.least for x, part in zip(shape, self.shapes, strict=True)])

    def _position(self, logs: Vector, weights: Vector) -> Position:
        point, raws = self.point.copy(), [*(logs - self.firsts), weights / self.sizes]
        for part, raw in zip([*self.shapes, self.weight], raws, strict=True):
            point[self.objective.pieces[part]] = raw.ravel()
        point = self.objective.placed(point).clip(self.objective.lower, self.objective.upper)
        return Position(point, *self.objective(point))
