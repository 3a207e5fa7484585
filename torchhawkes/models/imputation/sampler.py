"""Times for the events of `Counts`: from their posterior, or by four simpler rules.

The five are those of Tran (2015, section 4.4).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, require_memory, whole_number
from torchhawkes.data import Counts, Events
from torchhawkes.data.counts import Array
from torchhawkes.kernels import forms
from torchhawkes.models import intensities
from torchhawkes.models.composition import Composition

if TYPE_CHECKING:  # numba is imported on use
    from torchhawkes.models.imputation.compiled import Lookup, Model

METHODS = ("gibbs", "intsim", "rand", "equal", "mid")
BURN_IN = 100  # sweeps
NEIGHBOURS = 8  # after an event, on average, within the radius
LONGEST_MOVE = 128  # in events passed
CELLS = 1024  # of the index of a table's panels


def impute(
    model: Composition, counts: Counts, method: str = "gibbs", seed: int = 0, sweeps: int = BURN_IN
) -> Events:
    """Give each counted event a time within its bin, so that the counts are kept exactly.

    Args:
        model: A fitted model.
        counts: The counts, or rounded times.
        method: How to place the events. ``"gibbs"`` draws from their posterior under the model.
            ``"intsim"`` draws in proportion to the intensity that earlier bins give. ``"rand"`` is
            uniform, ``"equal"`` is evenly spaced, and ``"mid"`` takes the middle.
        seed: The seed of the random numbers. The same seed gives the same result.
        sweeps: How often the Gibbs sampler offers each event a move.

    Returns:
        The `Events`.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 4.

    Example:
        >>> th.impute(th.Hawkes(1), th.Counts([0, 4], [2]), "equal").times.tolist()
        [1.0, 3.0]
    """
    return Imputer(counts, method, seed).draw(model, whole_number("sweeps", sweeps))


def check_method(method: str) -> str:
    if str(method).lower() not in METHODS:
        raise ValueError(f"The imputation {method!r} is not known. Use one of {METHODS}.")
    return method.lower()


def check_model(model: Composition) -> None:
    if not model.is_linear or model.space is not None or model.surface is not None:
        raise ValueError(
            "Imputing times needs a model with no link, no space, no RKHS of marks, and no hidden "
            "level, recovery or detection. Use one without, or fit the timestamps as they are."
        )


class Imputer:
    """Draws one imputation after another. The Gibbs sampler goes on from its last.

    Args:
        radius: The lag beyond which the sampler names a parent. It changes only the speed.
    """

    def __init__(
        self, counts: Counts, method: str = "gibbs", seed: int = 0, radius: float | None = None
    ) -> None:
        from torchhawkes.models.imputation import compiled as loops

        if not isinstance(counts, Counts):
            raise ValueError(f"counts is a {type(counts).__name__}. Use th.Counts(edges, counts).")
        self.counts, self.method = counts, check_method(method)
        self.rng, own = np.random.default_rng(whole_number("seed", seed, least=0)), counts.middles
        keys = np.stack([counts.lows, counts.highs, own.sequence_ids.numpy()])
        self.bins = np.diff(keys, prepend=np.nan).any(0).cumsum() - 1
        self.sizes = np.bincount(self.bins)[self.bins]
        times = counts.at_shares(self.rng.random(len(own)))
        owners = np.lexsort((times, own.sequence_ids.numpy()))
        self.chain = loops.Chain(
            times=times[owners],
            owners=owners,
            types=own.types.numpy()[owners],
            places=owners.argsort(),
            parents=np.where(own.scored.numpy(), loops.NEAR, loops.HISTORY),
            seeds=self.rng.integers(2**64, size=own.num_sequences, dtype=np.uint64),
            **{name: np.ones(len(own)) for name in ("strengths", "near", "trial")},
            **{name: np.zeros(len(own), np.int64) for name in ("eldest", "sibling")},
        )
        self.radius = radius or _radius(self.current())

    def current(self) -> Events:
        """The Gibbs sampler's events, which begin as uniform ones."""
        chain, own = self.chain, self.counts.middles
        return own.take(torch.from_numpy(chain.owners)).replace(times=torch.tensor(chain.times))

    def state(self) -> dict[str, Any]:
        """The sampler's, for a checkpoint."""
        return {"chain": self.chain._asdict(), "generator": self.rng.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        """The compiled loops trust the chain's indices, so they are checked."""
        chain, size = type(self.chain)(**state["chain"]), len(self.counts)
        pairs = zip(chain, self.chain, strict=True)
        is_sound = all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in pairs)
        is_sound = is_sound and np.array_equal(np.sort(chain.owners), np.arange(size))
        if not (
            is_sound
            and np.array_equal(chain.places, chain.owners.argsort())
            and np.array_equal(chain.types, self.counts.middles.types.numpy()[chain.owners])
            and (chain.parents < size).all()
        ):
            raise ValueError("The checkpoint's times do not suit these counts. Remove it.")
        self.chain, self.rng.bit_generator.state = chain, state["generator"]

    def draw(self, model: Composition, sweeps: int = 1) -> Events:
        counts, size = self.counts, len(self.counts)
        check_model(model)
        model.check(counts.middles.to(model.device))
        if self.method in ("gibbs", "intsim"):
            return self._sample(model, sweeps).to(model.device)
        shares = self.rng.random(size) if self.method == "rand" else np.full(size, 0.5)
        if self.method == "equal":
            ranks = np.lexsort((self.rng.random(size), self.bins)).argsort()
            shares = (ranks - np.searchsorted(self.bins, self.bins) + 0.5) / self.sizes
        return counts.placed(counts.at_shares(shares)).to(model.device)

    @torch.no_grad()
    def _sample(self, model: Composition, sweeps: int) -> Events:
        from torchhawkes.models.imputation import compiled as loops
        from torchhawkes.ops.cpu.runtime import in_parallel

        counts, own, chain = self.counts, self.counts.middles, self.chain
        impacts = intensities.strengths(model, own.to(model.device))
        strengths = np.ones(len(own)) if impacts is None else as_numpy(impacts)
        strides = (counts.highs - counts.lows) * np.minimum(1, LONGEST_MOVE / self.sizes)
        by_event = (counts.lows, counts.highs, strides, own.types.numpy(), strengths)
        data = loops.Data(*by_event, own.offsets.numpy(), own.ends.contiguous().numpy())
        tables, cost = self._tabulate(model, strengths), 500 * len(own) / own.num_sequences
        if self.method == "intsim":
            times, work = counts.lows.copy(), np.empty(len(own) + len(tables.changes))
            given = (data, tables, chain.seeds, times, work)
            in_parallel(lambda *span: loops.follow(*span, *given), own.num_sequences, cost)
            return counts.placed(times)
        chain.strengths[:] = strengths[chain.owners]
        state = (sweeps, data, tables, chain)
        in_parallel(lambda *span: loops.sweep(*span, *state), own.num_sequences, cost * sweeps)
        return self.current()

    def _tabulate(self, model: Composition, strengths: Array) -> "Model":
        from torchhawkes.models.imputation import compiled as loops

        own, kernel = self.counts.middles, model.kernel
        coarse = kernel.knots(max(own.span, 1e-300)).cpu()
        knots, weights = forms.subdivided(coarse, 2), model.adjacency.values.double().cpu()
        size = model.num_types * (model.num_types if kernel.per_pair else 1)
        require_memory(
            f"Tables for {model.num_types} types",
            40 * forms.ORDER * len(knots) * size * kernel.components,
            "Use a shape that all pairs share.",
        )
        values = kernel.density(forms.nodes(knots)).double().cpu()
        values = values if kernel.per_pair else values[:, :, None, None]
        tails = forms.Table.of_tail(knots, values)
        pooled = forms.Table(
            knots, torch.einsum("bpijk,ijk->bpj", tails.coefficients, weights)[:, :, None, :, None]
        )
        radius = min(self.radius, knots[-1].item())

        # How many of all events are children at a lag beyond each of these.
        lags = torch.cat([knots.new_tensor([radius]), coarse[coarse > radius], knots])
        sources = np.bincount(own.types.numpy(), strengths, model.num_types) / max(1, len(own))
        beyond = pooled.at(lags)[:, 0, :, 0].numpy() @ sources
        far_knots, far, masses = lags[: -len(knots)], beyond[: -len(knots)], beyond[-len(knots) :]
        shares = np.append(0, (-np.diff(far)).clip(min=1e-9).cumsum())
        steps, levels = model.baseline.on(own.to(model.device))
        return loops.Model(
            _lookup(forms.Table.through(knots, values), weights, radius),
            _lookup(pooled, torch.ones(1, model.num_types, 1), knots[-1].item())
            if self.method == "gibbs"
            else _lookup(tails, weights, knots[-1].item()),
            as_numpy(steps.lefts),
            as_numpy(levels[steps.levels]),
            as_numpy(steps.firsts),
            radius,
            knots[max(1, int(np.argmax(masses <= masses[0] / 2)))].item(),
            far_knots.numpy(),
            shares / max(1, shares[-1] / 0.9),
        )


def _lookup(table: forms.Table, weights: Tensor, reach: float) -> "Lookup":
    """``table`` as the compiled loops take it. Lags up to ``reach`` are the quickest to find."""
    from torchhawkes.models.imputation.compiled import Lookup

    knots = table.knots.numpy()
    firsts = (np.searchsorted(knots, np.arange(CELLS) * reach / CELLS) - 1).clip(min=0)
    arrays = (table.coefficients.permute(2, 3, 0, 4, 1), weights.double())
    coefficients, mixing = (np.ascontiguousarray(x.numpy()) for x in arrays)
    return Lookup(knots, firsts, CELLS / reach, 2 / np.diff(knots), coefficients, mixing)


def _radius(events: Events) -> float:
    """The lag within which an event has `NEIGHBOURS` after it, on average."""
    chosen = torch.arange(0, len(events), 1 + len(events) // 2000)
    times, ids, radius = events.times[chosen], events.sequence_ids[chosen], events.span or 1.0
    for _ in range(200):
        if (events.locate(times + radius, ids) - chosen - 1).sum() <= NEIGHBOURS * len(chosen):
            break
        radius *= 0.8
    return radius
