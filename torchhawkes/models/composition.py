"""A model's parts, checked against each other, and all that follows from them with no events."""

import contextlib
import itertools
import math
from datetime import datetime
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.caching import plain
from torchhawkes.core.checks import (
    Check,
    as_numpy,
    finite_array,
    one_of,
    optional,
    positive_number,
    require,
    whole_number,
)
from torchhawkes.core.parameters import Role, fitted, quantities
from torchhawkes.core.state import Stateful
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Events
from torchhawkes.data.columns import default_names
from torchhawkes.kernels import Custom, Exponential, Kernel
from torchhawkes.kernels.numerics.truncated import conditioned
from torchhawkes.kernels.numerics.validation import verify
from torchhawkes.kernels.sums import summands
from torchhawkes.models.adjacency import Adjacency, Dense
from torchhawkes.models.adjacency.base import radius_of, require_dense_memory
from torchhawkes.models.base import Model
from torchhawkes.models.baselines import Baseline, Constant
from torchhawkes.models.counting import Counting
from torchhawkes.models.links import LINKS
from torchhawkes.models.marks import Detection, Impact
from torchhawkes.models.recovery import Recovery
from torchhawkes.models.space import Space
from torchhawkes.models.surfaces import Surface

MAX_DENSE_TYPES = 500  # for which the branching matrix of a network is formed unasked


def _as_kernel(name: str, kernel: Any) -> Kernel:
    if kernel is None or isinstance(kernel, Kernel):
        return Exponential() if kernel is None else kernel
    if isinstance(kernel, nn.Module) and hasattr(kernel, "window"):
        return Custom(kernel, getattr(kernel, "window"))  # noqa: B009 - of no known type
    raise ValueError(
        f"kernel={type(kernel).__name__} is no kernel. Pass th.kernels.Exponential(), say, or "
        "th.kernels.Custom(module, window) for a module of your own."
    )


def _as_baseline(name: str, baseline: Any) -> Baseline:
    if isinstance(baseline, Baseline) and (
        own := next((x for x in baseline.members() if x.offers("at")), None)
    ):
        raise ValueError(
            f"{type(own).__name__} redefines at, which no loss calls: they integrate a "
            "baseline step by step. Redefine levels instead."
        )
    return baseline if isinstance(baseline, Baseline) else Constant(baseline)


def _optional_part(kind: type, example: str) -> Check:
    def check(name: str, part: Any) -> Any:
        if not isinstance(part, kind | None):
            raise ValueError(f"{name}={part!r} is not known. Pass th.{example}, say.")
        return part

    return check


class Composition(Stateful, Model):
    """The parts of a `Hawkes` model, whose arguments it takes. Any part may be assigned later."""

    family = "hawkes"
    checks: ClassVar[dict[str, Check]] = {
        "kernel": _as_kernel,
        "baseline": _as_baseline,
        "adjacency": lambda name, given: given if isinstance(given, Adjacency) else Dense(given),
        "impact": _optional_part(Impact, "marks.Exponential('mag')"),
        "link": one_of(None, *LINKS),
        "space": _optional_part(Space, "space.PowerLaw('x', 'y')"),
        "counting": _optional_part(Counting, "counting.NegativeBinomial()"),
        "recovery": _optional_part(Recovery, "recovery.Spline()"),
        "detection": _optional_part(Detection, "marks.Detection()"),
    }
    num_types: int
    kernel: Kernel
    baseline: Baseline
    adjacency: Adjacency
    _is_whole: bool | None = None  # whether the parts suit each other, once it has them all

    def __init__(
        self,
        num_types: int,
        kernel: Kernel | nn.Module | None = None,
        baseline: ArrayOrModule | None = None,
        adjacency: ArrayOrModule | None = None,
        impact: Impact | None = None,
        link: str | None = None,
        space: Space | None = None,
        counting: Counting | None = None,
        recovery: Recovery | None = None,
        detection: Detection | None = None,
    ) -> None:
        super().__init__()
        self.fix(num_types=whole_number("num_types", num_types))
        self.kernel, self.baseline, self.adjacency = kernel, baseline, adjacency  # type: ignore[assignment]
        self.impact, self.link, self.space, self.counting = impact, link, space, counting
        self.recovery, self.detection = recovery, detection
        self.type_names = default_names(self.num_types)
        self.unit: str | None = None
        self.origin: datetime | None = None
        self.longest_lag: float | None = None
        self.assemble()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "type_names" and len(value) != self.num_types:
            raise ValueError(f"type_names has {len(value)} names. Give {self.num_types}.")
        if name == "longest_lag":
            value = optional(positive_number)(name, value)
        if name not in self.checks or self._is_whole is None:
            super().__setattr__(name, value)
            return
        like = self.baseline.members()[0].rate
        super().__setattr__(name, value)
        self._is_whole = False
        with contextlib.suppress(ValueError):  # another assignment may mend it before it is used
            self.assemble()
        self.to(like)

    def settings(self) -> dict[str, Any]:
        return {name: own for name, own in super().settings().items() if name not in self.checks}

    def assemble(self) -> None:
        """Give each part the shape that the others need, or raise if they do not go together."""
        if self._is_whole:
            return
        kernel, adjacency, impact, space = self.kernel, self.adjacency, self.impact, self.space
        if self.link and space is not None:
            raise ValueError(
                "link and space do not combine. Drop the link, or bin places into types."
            )
        if not (is_network := adjacency.offers("terms")) or kernel.per_pair:
            require_dense_memory(self.num_types, 1)
        if self.link and is_network:
            raise ValueError("A link needs signed weights. Use a dense adjacency, with a mask.")
        if (adjacency.varies_by or self.baseline.weighs_roots) and (self.link or self.surface):
            raise ValueError(
                "A link or an RKHS of marks or of space needs the same weights for all events. Use "
                "a dense adjacency, and no weight for the roots."
            )
        if adjacency.varies_by and space is not None:
            raise ValueError(
                f"A {adjacency.family} adjacency takes no space. Bin places into types."
            )
        adjacency.follow(impact)
        kernel.bind(self.num_types, adjacency.components)
        for member in summands(kernel):
            verify(member)
        self.baseline.bind(self.num_types)
        if (allowed := kernel.allowed()) is not None:
            adjacency.restrict(allowed)
        adjacency.bind(self.num_types, kernel.components, signed=self.link is not None)
        for part in (self.baseline, adjacency):
            part.disown_roles()
        if space is not None:
            space.bind(has_impact=impact is not None)
        if (surface := self.surface) is not None:
            if self.link or (impact and space) or is_network:
                raise ValueError(
                    "An RKHS of marks or of space takes no link, no other of the two, and only a "
                    "dense adjacency. Use it without those."
                )
            surface.check(adjacency.values)
        self._assemble_nonlinear_parts()
        self._is_whole = True

    def _assemble_nonlinear_parts(self) -> None:
        hidden = self.baseline.hidden
        if hidden is not None and self.link == "relu":
            raise ValueError("A hidden level takes no link='relu'. Use 'softplus' or 'exp'.")
        if self.surface is not None and (parts := self.nonlinear_parts()):
            raise ValueError(
                f"An RKHS of marks or of space does not go with {parts[0]}. Leave one out."
            )
        if self.recovery is not None:
            if self.space or self.adjacency.varies_by or self.baseline.has_roots:
                raise ValueError(
                    "recovery takes no space, no Zero baseline and no weights that vary. Leave "
                    "one of them out."
                )
            self.recovery.bind(self.num_types)
        if self.detection is not None:
            if self.link or self.recovery or self.adjacency.varies_by == "state":
                raise ValueError("detection takes no link, recovery or states. Leave one out.")
            self.detection.follow(self.impact)
        for part in quantities(self).values():
            part.is_coupled = hidden is not None and hidden.shared and self.num_types > 1

    def nonlinear_parts(self) -> list[str]:
        """In words, what keeps λ from being a known baseline plus what each event adds."""
        parts = {f"link={self.link!r}": self.link, "a hidden level": self.baseline.hidden}
        parts |= {"a recovery": self.recovery, "detection": self.detection}
        return [words for words, part in parts.items() if part is not None]

    @property
    def is_linear(self) -> bool:
        """Whether it has no `nonlinear_parts`."""
        return not self.nonlinear_parts()

    def gains(self) -> list[Any]:
        """The parts that multiply λ by a factor that follows from the earlier events."""
        return [part for part in (self.recovery, self.detection) if part is not None]

    def triggering(self, lags: ArrayLike, mark: Any = None) -> Tensor:
        """Compute the intensity that one event adds at some lags after it.

        Args:
            lags: The times since the event.
            mark: The event's mark, or a list of its marks. By default the event has κ = 1, or with
                `marks.RKHS` the mean effect over the marks.

        Returns:
            ``[len(lags), D, D]``, by target and source.

        Example:
            >>> model = th.Hawkes(1, th.kernels.Exponential(2.0), adjacency=0.5)
            >>> model.triggering([0.5]).round(decimals=3).item()
            0.368
        """
        self.assemble()
        array = finite_array("lags", lags).reshape(-1)
        density = self.kernel.density(lags.reshape(-1) if torch.is_tensor(lags) else array)
        weights = self.adjacency.values
        if mark is not None:
            if self.impact is None:
                raise ValueError(f"mark={mark} needs a model with an impact. Leave it out.")
            weights = self.impact.scaled(weights, self.impact.encode([mark]).to(self.device))
        if self.kernel.per_pair:
            return (weights * density).sum(-1)
        return torch.einsum("ijk,nk->nij", weights, density)

    def branching_matrix(self) -> Tensor:
        """Compute the expected number of direct children that an event has of each type.

        With an impact, it is the mean over the marks. With a link, it is the sum of the signed
        weights. With a recovery, it has the factor that children met in the fit. After a fit, only
        the children within ``longest_lag`` count, since the events say nothing of later ones.

        Returns:
            ``[D, D]``, by target and source.

        Example:
            >>> th.Hawkes(2, adjacency=[[0.25, 0.0], [0.5, 0.0]]).branching_matrix()[1, 0].item()
            0.5
        """
        return self.seen_weights().sum(-1) * self.mean_impact()

    def seen_weights(self) -> Tensor:
        """``[D, D, K]``, each weight times its component's mass within ``longest_lag``."""
        weights, span = self.adjacency.values, self.longest_lag
        weights = weights if self.recovery is None else self.recovery.passed(weights)
        if span is None or self._has_ended():
            return weights
        kernel, weights = conditioned(self.kernel, weights, lambda: span)
        return weights * kernel.cdf([span])[0]

    def _has_ended(self) -> bool:
        return self.longest_lag is None or bool(
            plain(self.kernel.window()).max() <= self.longest_lag
        )

    @torch.no_grad()
    def spectral_radius(self, whole: bool = False) -> float:
        """Compute the branching ratio: the largest eigenvalue of the branching matrix.

        Only the positive weights count. From 1 on, a process with no link explodes.

        Args:
            whole: Count the kernel's tail beyond ``longest_lag`` too, as a long simulation does.

        Example:
            >>> round(th.Hawkes(2, adjacency=0.3).spectral_radius(), 9)
            0.6
        """
        totals = as_numpy(self.adjacency.outgoing())
        require("adjacency", totals, np.isfinite(totals), "Fit it again.")
        if self.recovery is not None and not self.adjacency.offers("terms"):
            values = self.recovery.passed(self.adjacency.values)
            radius = radius_of(values if whole else self.seen_weights())
        elif whole or self._has_ended():
            radius = self.adjacency.radius()
        elif self.num_types <= MAX_DENSE_TYPES or not self.adjacency.offers("terms"):
            radius = radius_of(self.seen_weights())
        else:  # with no D × D array, each component counts by its share of all the children
            masses = as_numpy(self.kernel.cdf([self.longest_lag])).reshape(-1, totals.shape[1])
            share = np.average(masses.mean(0), weights=totals.sum(0) + 1e-300)
            radius = self.adjacency.radius() * float(share)
        return radius * self.mean_impact().item()

    @torch.no_grad()
    def degrees_of_freedom(self) -> int:
        """The number of fitted parameters.

        Weights that are exactly zero do not count, nor the shapes of pairs or components that have
        no other. Weights of low rank count as the entries that fix such a matrix.
        """
        adjacency, parts = self.adjacency, fitted(self).values()
        is_network = adjacency.offers("terms")
        weights = (
            adjacency.outgoing()[None]
            if is_network and not self.kernel.per_pair
            else adjacency.values
        )
        used, matrix = weights != 0, weights.flatten(1).double()
        counts = {part: int((~part.idle()).sum()) for part in parts}
        for part in (part for part in parts if part.role in (Role.WEIGHT, Role.FACTOR)):
            is_own = is_network or not adjacency.is_direct
            counts[part] = int((part.raw if is_own else used).count_nonzero())
            if not is_own:
                rank = int(torch.linalg.matrix_rank(matrix, rtol=1e-8))
                counts[part] = min(counts[part], rank * (sum(matrix.shape) - rank))
        for member, run in self.kernel.runs():
            shapes = used[..., run] if member.per_pair else used[..., run].flatten(0, 1).any(0)
            counts |= {part: int(shapes.sum()) for part in member.parts() if part in counts}
        return sum(counts.values())

    def describe(self) -> str:
        kernel = f"{self.kernel.components} {self.kernel.family}"
        return f"{kernel}, {self.adjacency.family} {self.adjacency.extra_repr()}".strip()

    def is_countable(self) -> bool:
        roles = {part.role for part in fitted(self).values()}
        is_smooth = self.kernel.basis == "hats" or (self.space and self.space.landscape.learn)
        return not (roles & {Role.FACTOR, Role.MODULE} or is_smooth or self.surface)

    def is_stable(self) -> bool:
        return self.spectral_radius(whole=True) < 1

    def explosion(self) -> str | None:
        if self.adjacency.varies_by == "time":  # where a value above one is an ordinary finding
            return None
        # Column sums bound the radius, which spares most fits an eigenvalue problem.
        is_bounded = (
            not (self.link or self.impact or self.recovery)
            and self.adjacency.outgoing().sum(1).max() < 1
        )
        if is_bounded or not (radius := self.spectral_radius()) >= 1:
            return None
        opening = f"The fitted spectral radius is {radius:.4g}, so the process"
        if self.baseline.has_roots:
            return (
                f"{opening} may never end. If all cascades end, use th.adjacency.Subcritical(), or "
                "adjacency=subcritical."
            )
        return (
            f"{opening} {'may explode' if self.link else 'explodes and has no stationary rate'}. A "
            "trend in the data often causes this; try a changing baseline or a shorter window."
        )

    def reach(self) -> float:
        if self.baseline.hidden is not None:  # which all earlier events tell of
            return math.inf
        return max([self.kernel.window().item(), *(part.reach() for part in self.gains())])

    def mean_impact(self) -> Tensor:
        """Compute the mean of the factor κ over the marks. Without an impact, it is one."""
        return torch.ones((), device=self.device) if self.impact is None else self.impact.mean()

    @property
    def surface(self) -> Surface | None:
        """The impact or the space, if it is one that varies freely along with the lag."""
        parts: tuple[Any, ...] = (self.impact, self.space)
        return next((part for part in parts if part is not None and part.is_surface), None)

    @property
    def has_roots(self) -> bool:  # type: ignore[override]
        return self.baseline.has_roots

    @property
    def outcome(self) -> str:  # type: ignore[override]
        seen = "times" if self.space is None else "times and places"
        return seen + " and magnitudes" * (self.detection is not None)

    @property
    def mark_names(self) -> list[str]:  # type: ignore[override]
        """The marks that events need: the impact's, then any state, or the two coordinates."""
        names = ([] if self.impact is None else self.impact.names) + self.adjacency.mark_names
        return names + ([] if self.space is None else [self.space.x, self.space.y])

    @property
    def category_names(self) -> list[str]:  # type: ignore[override]
        return [] if self.impact is None else list(self.impact.labels())

    @property
    def covariate_names(self) -> list[str]:  # type: ignore[override]
        """The covariates that sequences need."""
        return (
            [] if self.baseline.hidden is None else list(self.baseline.hidden.typical_covariates())
        )

    def observed(self, events: Any) -> Any:
        """``events`` as the model scores them: not their roots, and not outside its region.

        With a ``counting`` part, `Counts` become their table of bins.
        """
        if self.counting is not None:
            events = events.binned(self.device)
        events = self.baseline.observed(events)
        is_placed = self.space is not None and isinstance(events, Events)
        return self.space.observed(events) if is_placed else events  # type: ignore[union-attr]

    def findings(self) -> list[str]:
        """What its parts have found that their parameters do not show, in sentences."""
        parts = (self.baseline.hidden, self.impact, self.adjacency, self.counting, *self.gains())
        return [text for part in parts if part is not None and (text := part.summary())]

    def excess(self, marks: Tensor) -> Tensor:
        """How far each mark lies above the impact's reference. Without an impact, zero."""
        return torch.zeros_like(marks) if self.impact is None else self.impact.main.excess(marks)

    @property
    def dtype(self) -> torch.dtype:
        """The floating type of the parameters, which is float64 until ``model.float()``."""
        tensors = itertools.chain(self.parameters(), self.buffers())
        return next(own.dtype for own in tensors if own.is_floating_point())

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}" + (f", link={self.link!r}" if self.link else "")
