"""Where background events fall: a given grid, or a density that is learned from the events.

`Smoothed` puts a Gaussian at every event, history included, weighted by that event's probability of
being background. A Gaussian's width is the distance to the fifth nearest event (`neighbours`), and
at least `least`. That is in the unit of distances, and None stands for 0.05° (5.56 km) with
`geographic=True`, or else 1/200 of the root of the region's area. One part in 10,000 is uniform.

`th.fit` alternates the weights with the parameters until no weight moves by 0.0003. `Newton`,
`LBFGS` and `Proximal` do that, on events in memory. The Gaussians are saved with the model, and
simulations draw from them. Standard errors and the posterior take them as known, and the AIC does
not count them.

Each cluster raises the background under itself, so the plain method takes some children for
background. With the default, `least="auto"`, a fitted event sees only the Gaussians from the other
nine tenths of the record, and the least width is the one that predicts those events best. Its
probabilities are calibrated, where the plain ones are too high.
"""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import (
    Check,
    finite_array,
    optional,
    positive_number,
    require,
    whole_between,
)
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.space.covariates import Covariates
from torchhawkes.models.space.grids import Grid, draw_within
from torchhawkes.models.space.regions import KM_PER_DEGREE, Array, Outline

EVERYWHERE = 1e-4  # the share of a learned background that is uniform
LEAST_DEGREES, LEAST_OF_SIDE = 0.05, 1 / 200
CANDIDATES = np.geomspace(1e-3, 0.25, 17)  # for the least width, in roots of the area
FOLDS = 10


def _bells(name: str, value: Any) -> Tensor:
    bells = finite_array(name, value)
    if bells.shape[1:] != (4,) or (bells[:, 2] <= 0).any() or (bells[:, 3] < 0).any():
        raise ValueError("bells must be [n, 4]: x, y, a positive width, and a weight.")
    return torch.from_numpy(bells)


class Smoothed(Part):
    """A background that follows the events that nothing triggered (Zhuang and others, 2002).

    It is a normal bell at each event, history included, weighted by the event's probability of
    being background. `fit` alternates those weights with the parameters until both settle. One part
    in 10,000 is uniform, so that no place is impossible.

    Args:
        neighbours: A bell's width is the distance to the event that is this many away.
        least: The least width. ``"auto"`` cross-validates: each fitted event sees only the bells of
            the other tenths of the record, and the width is the one that predicts best. That keeps
            a cluster from passing for background by its own bells. A number, in the unit of
            distances (km with ``geographic``), gives the method of R's ETAS package, in which it
            can. So does None, with 0.05°, or on a plane 1/200 of the root of the region's area.
        learn: False holds it as it is, or as it starts: with every event in it.
        bells: ``[n, 4]``, each one's x, y, width and weight. A fit sets them.

    Example:
        >>> space = th.space.Gaussian(scale=0.5, region=(0, 50, 0, 50))
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.3, space=space).simulate(200)
        >>> learned = th.space.Gaussian(region=(0, 50, 0, 50), background=th.space.Smoothed())
        >>> th.fit(th.Hawkes(1, space=learned), events).converged
        True
    """

    family = "smoothed"
    defining: ClassVar[tuple[str, ...]] = ("density", "draw")
    checks: ClassVar[dict[str, Check]] = {
        "neighbours": whole_between(1, 1000),
        "least": lambda name, x: x if x == "auto" else optional(positive_number)(name, x),
        "bells": optional(_bells),
    }
    variable = ("bells",)
    _shares: tuple[Outline, Array, Array] | None = None
    bells: Any  # checked and converted when it is set

    def __init__(
        self,
        neighbours: int = 5,
        least: float | str | None = "auto",
        learn: bool = True,
        bells: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.neighbours, self.least, self.learn, self.bells = neighbours, least, bool(learn), bells

    def start(self, outline: Outline, places: Array) -> None:
        """Unless it has bells already, put an equal one at each of ``places``."""
        if outline.geographic and isinstance(self.least, float) and self.least <= LEAST_DEGREES:
            warnings.warn(
                f"least={self.least} is in km, as all distances are with geographic=True. For "
                f"{self.least}°, pass least={self.least * KM_PER_DEGREE:.3g}.",
                stacklevel=2,
            )
        if self.bells is None:
            self.place(outline, places, np.ones(len(places)))

    def place(self, outline: Outline, places: Array, weights: Array) -> None:
        """Put a bell with each of these ``weights`` at each of ``places``."""
        from scipy.spatial import KDTree

        spots, rank = outline.project(places), min(self.neighbours + 1, len(places))
        apart, side = KDTree(spots).query(spots, [rank])[0], outline.area**0.5
        least = LEAST_DEGREES * KM_PER_DEGREE if outline.geographic else LEAST_OF_SIDE * side

        def take(width: float) -> "Smoothed":
            self.bells = np.hstack([places, apart.clip(min=width), weights[:, None]])
            return self

        if self.least != "auto":
            least = self.least or least
        elif self.is_for(places) and (self._fitted()[:, 3] < 1).any():  # it has been chosen
            least = self._fitted()[:, 2].min()
        elif (weights < 1).any():
            best = -np.inf  # the widest peak, since clusters make another at narrow widths
            for width in side * CANDIDATES[::-1]:
                if (score := take(width)._foresight(outline)) <= best:
                    break
                best, least = score, width
        else:  # narrow bells at every event would pass clusters off as background
            least = side * CANDIDATES[-3]
        take(least)

    def is_for(self, places: Array) -> bool:
        """Whether its bells lie at these places."""
        return self.bells is not None and np.array_equal(self._fitted()[:, :2], places)

    def _foresight(self, outline: Outline) -> float:
        """The weighted log density of the events in the region."""
        places, weights = self._fitted()[:, :2], self._fitted()[:, 3]
        others = self.density(outline, places)
        return float(np.log(others) @ (weights * outline.covers(outline.unwrapped(places))))

    def mass(self, outline: Outline) -> float:
        """The sum of the weights, each times the part of its bell that lies in the region."""
        if not (found := float(self._masses(outline).sum())) > 1e-6 * self._fitted()[:, 3].sum():
            raise ValueError("The background's bells lie outside the region. Use a new Smoothed().")
        return found

    def density(self, outline: Outline, places: Array) -> Array:
        """With a mass of one in the region. It goes on outside."""
        from torchhawkes.models.space.geometry import bell_sum

        bells, masses, found = self._fitted(), self._masses(outline), np.empty(len(places))
        spots, centres = (outline.project(own) for own in (places, bells[:, :2]))
        folds = np.arange(len(bells)) * FOLDS // len(bells)
        left_out = (
            _matched(places, bells[:, :2], folds)
            if self.least == "auto"
            else np.full(len(places), -1)
        )
        for fold in np.unique(left_out):
            is_seen, own = folds != fold, left_out == fold
            weights = bells[is_seen, 3] / max(masses[is_seen].sum(), 1e-6 * self.mass(outline))
            found[own] = bell_sum(spots[own], centres[is_seen], bells[is_seen, 2], weights)
        return (1 - EVERYWHERE) * found + EVERYWHERE / outline.area

    def at(self, outline: Outline, places: Tensor, kept: Callable[..., Tensor]) -> Tensor:
        """As `Grid.at`."""
        return kept(lambda own: self.density(outline, own), self.stamp())

    def draw(self, outline: Outline, rng: np.random.Generator, count: int) -> Array:
        """Draw ``count`` places inside the region from the learned density, as ``[count, 2]``."""
        bells = self._fitted()
        centres, shares = outline.unwrapped(bells[:, :2]), bells[:, 3] / bells[:, 3].sum()

        def propose(size: int) -> Array:
            chosen = rng.choice(len(bells), size, p=shares)
            return (
                centres[chosen] + rng.normal(size=(size, 2)) * bells[chosen, 2:3] / outline.stretch
            )

        found = draw_within(outline, propose, count, self.mass(outline) / bells[:, 3].sum())
        is_even = rng.random(count) < EVERYWHERE
        found[is_even] = Grid(checked_background("", None)).draw(outline, rng, is_even.sum())
        return found

    def extra_repr(self) -> str:
        return f"neighbours={self.neighbours}, least={self.least}"

    def _masses(self, outline: Outline) -> Array:
        """Each bell's within the region."""
        from torchhawkes.models.space.geometry import boundary_rule

        bells, kept = self._fitted(), self._shares
        if kept is None or kept[0] is not outline or not np.array_equal(kept[1], bells[:, :3]):
            spots = outline.project(bells[:, :2])
            owners, squares, weights = boundary_rule(spots, outline.edges, 1.0)
            within = -np.expm1(-0.5 * squares / bells[owners, 2:3] ** 2)
            shares = np.bincount(owners, (within * weights).sum(1)).clip(0, 1)
            kept = vars(self)["_shares"] = (outline, bells[:, :3].copy(), shares)
        return kept[2] * bells[:, 3]

    def _fitted(self) -> Array:
        if self.bells is None:
            raise ValueError("A Smoothed background is set by a fit. Call th.fit(model, events).")
        return self.bells.numpy()


def checked_background(name: str, value: Any) -> Any:
    """A `Smoothed`, `Covariates`, or a grid with a mean of one."""
    if isinstance(value, Smoothed | Covariates):
        return value
    grid = finite_array(name, [[1]] if value is None else value)
    require(name, grid, grid >= 0, "It cannot be negative.")
    if grid.ndim != 2 or not grid.any():
        raise ValueError("background must be a grid [nx, ny] that is not all zero, or Smoothed().")
    return torch.from_numpy(grid / grid.mean())


def _matched(places: Array, known: Array, labels: Array) -> Array:
    """For each place, the label of an equal one among the ``known``, or else -1."""
    asked, keys = (own[:, 0] + 1j * own[:, 1] for own in (places, known))
    order = np.argsort(keys, kind="stable")
    index = order[np.searchsorted(keys[order], asked).clip(max=len(keys) - 1)]
    return np.where(keys[index] == asked, labels[index], -1)
