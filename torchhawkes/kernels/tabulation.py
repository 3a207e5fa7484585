"""Panels of lags for a kernel that gives only its density, at whatever scale of time it lives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.core.checks import OutOfRange
from torchhawkes.kernels import forms

OCTAVES = 200  # the mass is looked for between 2^-200 and 2^200
NEGLIGIBLE = 1e-15  # the mass that may lie before the first knot, and beyond the last
# A panel is halved until a polynomial is this near to the density, relatively or in mass. Gauss
# quadrature then errs by about the square of that, and so do polynomials on quarters of the panel.
RELATIVE_ERROR, MASS_ERROR = 1e-5, 1e-14
MASS_TOLERANCE = 1e-6
MAX_PANELS = 4096
CHECKED_PLACES = (-1 + 1e-9, 0, 1 - 1e-9)  # where interpolation at Gauss nodes errs most

Density = Callable[[Tensor], Tensor]


class Panels(NamedTuple):
    """What a search of the lags has found out about some densities.

    Attributes:
        knots: ``[B + 1]``, from zero to the window. On each panel 8 Gauss nodes suffice.
        masses: ``[B + 1, E]``, the cdf of each of the E densities at the knots.
        has_squares: Whether ∫ g² is finite.
        runs_on: Whether mass that is not negligible lies beyond the last knot.
    """

    knots: Tensor
    masses: Tensor
    has_squares: bool
    runs_on: bool

    def quantiles(self, share: float) -> Tensor:
        """``[E]``, roughly the lags below which this ``share`` of each density lies."""
        after = (self.masses < share).sum(0, keepdim=True).clamp(1, len(self.knots) - 1)
        low, high = (self.masses.gather(0, index) for index in (after - 1, after))
        return self.knots[after - 1].lerp(self.knots[after], (share - low) / (high - low))[0]


@torch.no_grad()
def find_panels(density: Density, device: torch.device, name: str) -> Panels:
    """Start from octaves of lags, and halve them until polynomials follow ``density``."""

    def values(lags: Tensor) -> Tensor:  # far out, a formula may overflow where it should vanish
        found = density(lags).double().reshape(*lags.shape, -1).nan_to_num(0, 0, 0)
        if found.min() < 0:
            raise OutOfRange(
                f"{name}'s density is as low as {found.min():.3g}. It cannot be negative."
            )
        return found

    for step in (1, 1 / 32):  # a very narrow peak may fall between the nodes of whole octaves
        powers = torch.arange(-OCTAVES, OCTAVES + step, step, dtype=torch.float64, device=device)
        panels = _search(values, 2**powers)
        totals = panels.masses[-1]
        if (error := (totals - 1).abs()).max() <= MASS_TOLERANCE:
            return panels
    raise OutOfRange(
        f"{name}'s density has the mass {totals[error.argmax()]:.7g} on the lags from 1e-60 to "
        "1e60. It must have the mass 1: divide it by its integral over t > 0."
    )


@torch.no_grad()
def panels_up_to(density: Density, knots: Tensor) -> Panels:
    """As `find_panels`, for the lags up to the last of ``knots``, whatever mass lies there."""
    octaves = knots[-1] * 2 ** torch.arange(-OCTAVES, 1).to(knots)
    ladder = torch.cat([octaves, knots[knots > octaves[0]]]).unique()

    def values(lags: Tensor) -> Tensor:
        return density(lags).double().reshape(*lags.shape, -1).nan_to_num(0, 0, 0)

    rough = (forms.node_weights(ladder)[..., None] * values(forms.nodes(ladder))).sum((0, 1))
    found = _search(lambda lags: values(lags) / rough.clamp(min=1e-300), ladder)
    return found._replace(runs_on=False)


def _search(values: Density, ladder: Tensor) -> Panels:
    heights, weights = values(forms.nodes(ladder)), forms.node_weights(ladder)[..., None]
    masses, squares = ((weights * heights**power).sum(1) for power in (1, 2))
    squares = (squares / squares.sum(0)).nan_to_num()
    has_squares = bool(squares[0].max() < MASS_TOLERANCE / 10)
    shares = masses / masses.sum(0).clamp(min=1e-300)
    below = (shares.maximum(squares) if has_squares else shares).cumsum(0).amax(1)
    beyond = shares.flip(0).cumsum(0).amax(1)
    # One more panel at each end holds any mass that lies between a jump and the nearest node.
    first = min(max(0, int((below < NEGLIGIBLE).sum()) - 1), len(ladder) - 2)
    last = max(len(ladder) - int((beyond < NEGLIGIBLE).sum()), first + 1)
    found, (lefts, rights) = [ladder[first : last + 1]], ladder[first : last + 1].unfold(0, 2, 1).T
    places = (*forms.NODES, *CHECKED_PLACES)
    guess = ladder.new_tensor(forms.interpolation(CHECKED_PLACES))
    while len(lefts):
        if sum(map(len, found)) > MAX_PANELS + len(found[0]):
            raise OutOfRange(f"The density does not fit {MAX_PANELS} panels. Use a smoother one.")
        at_nodes, exact = values(forms.within(lefts, rights, places)).split(forms.ORDER, 1)
        errors, widths = (guess @ at_nodes - exact).abs().amax(1), rights - lefts
        allowed = (RELATIVE_ERROR * at_nodes.amax(1)).maximum(MASS_ERROR / widths[:, None])
        is_rough = (errors > allowed).any(1) & (widths > 1e-12 * rights)
        found.append(lefts.lerp(rights, 0.5)[is_rough])
        lefts, rights = (
            torch.cat(x) for x in ((lefts[is_rough], found[-1]), (found[-1], rights[is_rough]))
        )
    knots = torch.cat([0 * ladder[:1], *found]).unique()
    masses = (forms.node_weights(knots)[..., None] * values(forms.nodes(knots))).sum(1)
    unused = int((masses.flip(0).cumsum(0).amax(1) < NEGLIGIBLE).sum())
    count = max(2, len(knots) - unused)
    running = torch.nn.functional.pad(masses.cumsum(0), (0, 0, 1, 0))
    return Panels(knots[:count], running[:count], has_squares, bool(beyond[0] > NEGLIGIBLE))
