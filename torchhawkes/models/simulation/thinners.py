"""The two ways to thin proposals, each set up for a model and called for one sequence.

A call takes the sequence's number, its ``law``, ``steps`` and ``history`` as in `thinning.thin`,
and its start, end and limit. It returns what that function does.
"""

from typing import Any

import numpy as np

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.kernels import forms
from torchhawkes.models.composition import Composition
from torchhawkes.models.simulation import bounding, thinning


class ByChildren:
    """For ``"relu"`` alone. ``proposals`` are the baseline's times, types and sequences."""

    def __init__(
        self, model: Composition, rng: np.random.Generator, reach: float, proposals: Any
    ) -> None:
        knots, powers, ceilings = _table(model, reach)
        ceilings = ceilings.clip(min=0)
        masses = (ceilings * np.diff(knots)).transpose(1, 0, 2).reshape(len(ceilings), -1)
        self.table, self.rng, self.proposals = (
            (knots, powers, ceilings, masses.cumsum(1)),
            rng,
            proposals,
        )

    def __call__(self, sequence: int, given: Any, limits: Any) -> Any:
        times, types, sequences = self.proposals
        own = slice(*np.searchsorted(sequences, [sequence, sequence + 1]))
        return thinning.thin(self.rng, self.table, *given, (times[own], types[own]), *limits)


class ByBounds:
    """For a smooth link or a recovery."""

    def __init__(self, model: Composition, rng: np.random.Generator, reach: float) -> None:
        count, self.table, self.rng = model.num_types, _table(model, reach), rng
        ages, factors = np.empty((count, 0)), np.ones((count, 1))
        if (recovery := model.recovery) is not None:
            ages, factors = as_numpy(recovery.edges(count)), as_numpy(recovery.factors_by_step()).T
        scales = as_numpy(model.baseline.typical()).clip(min=1e-300)
        arrays = (np.array(own, float, order="C") for own in (scales, ages, factors))
        self.parts = (bounding.LINKS.index(model.link), *arrays)

    def __call__(self, sequence: int, given: Any, limits: Any) -> Any:
        *found, status = bounding.thin(self.rng, self.table, *given, self.parts, *limits)
        if status == bounding.RUNAWAY:
            raise ValueError(
                f"The simulation runs away after {len(found[0]):,} events: the intensity grows "
                f"without limit, or over {bounding.MOST_IN_REACH:,} events lie within the "
                "kernel's reach. Lower the positive weights, or give the kernel a cutoff."
            )
        return *found, status == bounding.DONE


def _table(model: Composition, reach: float) -> tuple[Any, ...]:
    """The knots, the response as polynomials between them, and a step above each of those."""
    knots, count = forms.subdivided(model.kernel.knots(reach)), model.num_types
    require_memory(
        f"Thinning with {count} types",
        24 * count**2 * len(knots) * forms.ORDER * model.kernel.components,
        "Merge types, or simulate without a link or a recovery.",
    )
    values = model.triggering(forms.nodes(knots)).double().view(-1, forms.ORDER, count, count)
    powers = as_numpy(forms.Table.through(knots, values).coefficients.permute(2, 3, 0, 1))
    ceilings = powers[..., 0] + np.abs(powers[..., 1:]).sum(-1)
    return tuple(map(np.ascontiguousarray, (as_numpy(knots), powers, ceilings)))
