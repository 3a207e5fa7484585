"""Drawing from the posterior.

Starting from the fit, and helped by the curvature, it finds the posterior's mode and the Gaussian
that matches it there, in coordinates that turn into logarithms near a bound. If that Gaussian's log
density is within 0.1 nats at 60 trial points, as it is on long records, the draws come from it.
`approximate=True` takes it unchecked.

Otherwise chains of Hamiltonian Monte Carlo start from it: four, or sixteen where one pass serves
them all. They run up to eight times as long as asked, until the draws are worth 30% of as many
independent ones.
"""

import contextlib
import copy
import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.inference.posterior.density import Density
from torchhawkes.analysis.inference.posterior.diagnostics import MAX_R_HAT, Diagnostics, mixing
from torchhawkes.analysis.inference.posterior.draws import CHAINS, Posterior
from torchhawkes.analysis.inference.posterior.priors import Priors
from torchhawkes.analysis.inference.uncertainty import (
    RADIUS,
    WEIGHTS,
    UncertaintyWarning,
    current_values,
)
from torchhawkes.core.checks import as_numpy, require_memory, whole_number, within_device_memory
from torchhawkes.core.parameters import Role, learned, quantities, searched
from torchhawkes.data import Clicks
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.models.base import checked_model
from torchhawkes.optim import Vector
from torchhawkes.optim.hamiltonian import Chains, Gaussian, curvature_at
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers.batched import REFUSALS, at_each

MAX_PARAMETERS = 2000
ROUNDED = "A posterior needs exact times, and these are rounded."
TRIALS, MISMATCH = 60, 0.1  # a Gaussian serves if its log density is off by no more, in nats
LEAST_MOVES, MAX_THINNING = 25, 8
MANY_CHAINS = 16  # where a pass serves them all at once
EFFICIENCY = 0.3  # the chains go on until their draws are worth this share of independent ones


class _Request(NamedTuple):
    samples: int
    rng: np.random.Generator
    priors: Priors
    approximate: bool


@within_device_memory()
def posterior(
    model: Hawkes | Conversions,
    events: Observations,
    samples: int = 1000,
    seed: int = 0,
    *,
    priors: Priors | None = None,
    approximate: bool = False,
) -> Posterior:
    """Draw the parameters of a fitted ``model`` from their posterior. The model stays as it is.

    Unlike standard errors, the draws hold on short records and where a weight may be zero. They
    come from Hamiltonian Monte Carlo, or from a Gaussian where that is found to match, as it does
    on long records. A warning says when their diagnostics are poor. A lag at which the kernel jumps
    keeps its fitted value, and so do the effects of a `Conversions` model's features.

    Args:
        model: A fitted model.
        events: The data that the model was fitted to.
        samples: The number of draws.
        seed: The seed of the random numbers. The same seed gives the same result.
        priors: For any parameter's name, one of ``torch.distributions``, in natural units. The
            others keep weak priors that follow the unit of time.
        approximate: Take the Gaussian unchecked. It is quick, and rough on a short record.

    Returns:
        A `Posterior`, which `forecast`, `backtest` and the plots take in place of the model.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> draws = th.posterior(th.fit(th.Hawkes(1), events).model, events)
        >>> low, high = draws.intervals(0.95)["spectral_radius"]
        >>> bool(low < 0.5 < high), draws.samples["kernel.decay"].shape
        (True, torch.Size([1000, 1]))
    """
    samples = whole_number("samples", samples)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    if checked_model(model).estimate.is_rounded(events := recorded(events)):
        raise ValueError(f"{ROUNDED} Use standard_errors. If they are exact, pass resolution=0.")
    request = _Request(samples, rng, priors or {}, approximate)
    with torch.enable_grad():
        draws = _sample(copy.deepcopy(model), events, request)
    if faults := draws.diagnostics.faults(samples):
        warnings.warn(
            f"The posterior's draws may mislead: {', and '.join(faults)}. The events may not "
            "determine every parameter. Take more samples, give priors, or fit a simpler model.",
            UncertaintyWarning,
            stacklevel=2,
        )
    return draws


def objection(model: Hawkes) -> str | None:
    """Why `posterior` does not serve this model, if it does not."""
    parts = learned(model).values()
    if {part.role for part in parts} & {Role.FACTOR, Role.MODULE} or model.surface is not None:
        return "Factors, surfaces and modules of your own have no default prior."
    if not 0 < (count := sum(part.raw.numel() for part in parts)) <= MAX_PARAMETERS:
        return (
            f"The model learns {count:,} parameters, and a posterior takes 1 to {MAX_PARAMETERS:,}."
        )
    return None


@functools.singledispatch
def _sample(model: object, data: Any, request: _Request) -> Posterior:
    raise ValueError(f"model is a {type(model).__name__}. Pass a fitted th.Hawkes: result.model.")


@_sample.register
def _of_hawkes(model: Hawkes, events: Any, request: _Request) -> Posterior:
    events = model.double().scored(events)
    samples, priors = request.samples, request.priors
    if reason := objection(model):
        raise ValueError(f"{reason} Use standard_errors(model, events, method='bootstrap').")
    size = sum(own.numel() for own in current_values(model.initialize(events)).values())
    require_memory(f"{samples} draws", 64 * samples * size, "Lower samples.")
    density = Density(model, events, priors)
    guess, flat = density.laplace(), density.objective
    free, diagnostics, chains = _draw(density, guess, request)
    raws = flat.named(as_numpy(density.raw(flat.placed(free))))
    flat.write(density.raw(flat.placed(guess.centre[None]))[0])
    least = {
        name: 0.0
        for name, part in flat.parts.items()
        if part.role is not Role.EFFECT and not part.is_log and (part.lower_bound() >= 0).all()
    }
    draws = Posterior(model, {}, diagnostics, priors, least | {RADIUS: 0.0}, raws, chains)
    values = _natural(dataclasses.replace(draws, model=copy.deepcopy(model).cpu()))
    held = searched(model)
    return dataclasses.replace(draws, samples={n: x for n, x in values.items() if n not in held})


@torch.no_grad()
def _natural(draws: Posterior) -> dict[str, Tensor]:
    """`current_values` at each draw: by one call, unless a part must read its values."""

    def at_once(model: Hawkes) -> dict[str, Tensor]:
        found = {name: part() for name, part in quantities(model).items()}
        matrix = model.seen_weights().clamp(min=0).sum(-1) * model.mean_impact()
        found |= {WEIGHTS: model.adjacency.values, RADIUS: torch.linalg.eigvals(matrix).abs().max()}
        return {name: found[name] for name in names}

    names = current_values(draws.model).keys()
    if not draws.model.adjacency.offers("radius"):
        with contextlib.suppress(*REFUSALS):
            found = at_each(draws.model, at_once, draws.raws)
            return {name: own.contiguous() for name, own in found.items()}
    values = [current_values(own) for own in progress(draws.models(), "Draws", total=len(draws))]
    return {name: torch.stack([own[name] for own in values]) for name in values[0]}


def _draw(density: Density, guess: Gaussian, request: _Request) -> tuple[Vector, Diagnostics, int]:
    """``[samples, P]``, with the chains taking turns, and how many those are."""
    samples, rng = request.samples, request.rng
    if request.approximate or _matches(density, guess, rng):
        return guess.draw(rng, samples), Diagnostics("laplace", 1.0, samples, 0.0), CHAINS
    count = MANY_CHAINS if density.objective.takes_many else CHAINS
    moves = max(LEAST_MOVES * count // CHAINS // 2, LEAST_MOVES, -(-samples // count))
    with progress(name="Posterior", unit=" moves") as bar:
        chains = Chains(density, guess, count, rng, bar.update, density.device)
        chains.warm_up()
        points, divergences = chains.run(moves), chains.divergences
        while True:
            thinning = points.shape[1] // moves
            r_hat, size = mixing(kept := points[:, ::thinning])
            is_enough = size >= EFFICIENCY * max(samples, CHAINS * LEAST_MOVES)
            if (is_enough and (r_hat < MAX_R_HAT or count == CHAINS)) or thinning == MAX_THINNING:
                break
            points = np.concatenate([points, chains.run(points.shape[1])], 1)
            divergences += chains.divergences
    found = Diagnostics("hmc", r_hat, min(size, samples), divergences / points[..., 0].size)
    # The draws that are asked for lie evenly along the chains.
    chosen = np.linspace(0, moves - 1, -(-samples // count)).round().astype(int)
    return np.concatenate(kept[:, chosen].swapaxes(0, 1))[:samples], found, count


def _matches(density: Density, guess: Gaussian, rng: np.random.Generator) -> bool:
    places = rng.normal(size=(TRIALS, len(guess.centre)))
    excess = as_numpy(density(density.objective.placed(guess.centre + places @ guess.root.T))[0])
    excess = excess - np.square(places).sum(1) / 2
    return bool(np.isfinite(excess).all() and np.std(excess) < MISMATCH)


@_sample.register
def _of_conversions(model: Conversions, clicks: Clicks, request: _Request) -> Posterior:
    """That of the clicks' model, and a Gaussian for the common level of the odds and the delays."""
    model.double().check(clicks)
    samples, rng, priors, _ = request
    own = {name.removeprefix("clicks."): law for name, law in priors.items()}
    inner = _of_hawkes(
        model.clicks, clicks.events.to(model.clicks.device), request._replace(priors=own)
    )
    centre = as_numpy(model.intercept).copy()

    def energy_at(point: Vector) -> tuple[float, Vector]:
        model.intercept.data.copy_(torch.from_numpy(point))
        value = -model.conversion_log_likelihood(clicks)
        return value.item(), as_numpy(torch.autograd.grad(value, model.intercept)[0])

    def energy(points: Vector) -> tuple[Vector, Vector]:
        values, gradients = zip(*map(energy_at, points), strict=True)
        return np.array(values), np.array(gradients)

    levels = torch.from_numpy(curvature_at(energy, centre, np.full(2, 1e-3)).draw(rng, samples))
    model.intercept.data.copy_(torch.from_numpy(centre))

    def outer(values: dict[str, Any]) -> dict[str, Any]:
        return {f"clicks.{name}": value for name, value in values.items()}

    values, raws = (outer(x) | {"intercept": levels} for x in (inner.samples, inner.raws))
    least = outer(inner.least)
    return Posterior(model, values, inner.diagnostics, priors, least, raws, inner.chains)
