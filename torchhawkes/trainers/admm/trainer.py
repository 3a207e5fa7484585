"""The ADMM trainer: a Hawkes model, or any convex loss, over shards of the data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_array
from torchhawkes.core.state import snapshot
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Data, Events, Store, Totals
from torchhawkes.losses import NLL, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, starts
from torchhawkes.optim import Vector
from torchhawkes.optim.admm.consensus import Consensus, Settings, Solution
from torchhawkes.optim.admm.local import Local
from torchhawkes.optim.admm.network import Network, connect
from torchhawkes.trainers.admm.resuming import Generations
from torchhawkes.trainers.base import Trainer, checked_loss, checked_penalty
from torchhawkes.trainers.capabilities import UNPENALISED, Feature
from torchhawkes.trainers.descent import TRUST
from torchhawkes.trainers.objective import Objective
from torchhawkes.trainers.running import Run, Stop

LocalLoss = Callable[[Tensor], Tensor]


class ADMM(Settings, Trainer):
    """Fit data that is spread over workers, by consensus ADMM.

    Workers fit their own shards, and are drawn to their neighbours until all agree.

    Under ``torchrun`` each process passes its own shard to `fit`, and all end with the optimum for
    the shards together. It is sure to get there if the loss is convex, as with a fixed kernel. The
    result's history is the sum of the workers' losses, each at its own parameters.

    Args:
        loss: `NLL` (the default) or `LSE`.
        penalty: `L1`, which gives exact zeros, or `L2`.
        topology: One of `TOPOLOGIES`, or the edges of a connected bipartite graph of ranks.
        workers: In a single process, cut the data into this many shards.
        beta: The first penalty on disagreement. By default it comes from the curvature.
        adapt: ``"thesis"`` multiplies it by the root of the residuals' ratio, ``"he"`` doubles or
            halves it, and ``"none"`` keeps it.
        proximal: γ of the generalised ADMM, whose G is γ I: it damps the steps on the left.
        tolerance: Stop when the norms of the primal and the dual residual are below this. For a
            model, each parameter counts in steps that change the loss by about a half.
        timeout: Seconds to wait for a neighbour. It must exceed a round's time.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 6.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(1000, sequences=2)
        >>> model = th.Hawkes(1, th.kernels.Exponential(1.0, learn=False))
        >>> th.fit(model, events, th.trainers.ADMM(workers=2)).converged
        True
    """

    gains_from_gpu = True
    takes, takes_noise = (Events, Store), False
    # The workers' networks need not agree, and no gradient draws their onsets together.
    serves = (
        Feature.GRADIENTS & ~(Feature.ONSET | Feature.MODULE | Feature.NONLINEAR)
        | Feature.SMOOTH_PENALTIES
    )
    serves |= Feature.ROOTS | Feature.VARYING
    conflicts = (Feature.LINK | Feature.L1 | Feature.OWN_WEIGHTS, *UNPENALISED)

    def __init__(
        self, loss: Loss | None = None, *, penalty: Penalty | None = None, **settings: Any
    ) -> None:
        if unknown := set(settings) - (known := {f.name for f in dataclasses.fields(Settings)}):
            raise ValueError(f"ADMM takes no {min(unknown)}. Use some of {sorted(known)}.")
        super().__init__(**settings)
        self.check_values()
        self.loss = self.require_loss(checked_loss(loss, NLL()))
        self.penalty = checked_penalty(penalty)

    def iterate(self, model: Hawkes, events: Data, run: Run) -> Stop:
        network = connect(self.topology, self.workers, model.device, self.timeout)
        shards, totals = self._meet(model, events, network)
        generations = Generations(self, network)
        setup = self._set_up(model, shards, totals, network)
        model.load_state_dict(setup["model"], strict=False)
        setup = generations.resume(model, events, setup)
        model.load_state_dict(setup["model"], strict=False)
        model.adopt(events)
        if model.adjacency.offers("tally"):
            model.adjacency.adopt(
                torch.stack(network.agree(lambda: starts.tally(model, events))).sum(0)
            )
        whole = Objective(model, events, self.loss, Penalty(), totals)
        steps = setup["steps"]
        parts = {n: self._local(whole, shard, steps, network, run) for n, shard in shards.items()}
        solution = generations.run(Consensus(parts, network, whole.read() / steps, self))
        whole.write((solution.point * steps).clip(whole.lower, whole.upper))
        run.history = [loss * whole.scale / network.topology.workers for loss in solution.history]
        message = f"Converged in {len(solution.residuals)} rounds."
        return Stop(True, message) if solution.converged else Stop(False)

    def minimize(
        self,
        loss: LocalLoss | Sequence[LocalLoss],
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> Solution:
        """The minimum of the sum of any smooth convex losses, plus this trainer's L1 penalty.

        Args:
            loss: This process's, of a float64 tensor shaped like ``start``. In a single process,
                a list with one for each worker.
            lower, upper: Bounds on the entries.

        Example:
            >>> losses = [lambda x, c=c: (x - c).square().sum() for c in (1.0, 2.0, 6.0)]
            >>> th.trainers.ADMM(topology="chain").minimize(losses, [0.0]).point.round(4).tolist()
            [3.0]
        """
        losses = [loss] if callable(loss) else list(loss)
        device = start.device if isinstance(start, Tensor) else torch.device("cpu")
        origin = finite_array("start", start)
        if self.penalty.l2 or self.penalty.group or self.penalty.nuclear:
            raise ValueError("minimize takes the penalty L1 alone. Add others to the losses.")
        network = connect(
            self.topology, len(losses) if len(losses) > 1 else None, device, self.timeout
        )
        low, high = (np.broadcast_to(as_numpy(x), origin.shape).ravel() for x in (lower, upper))
        l1 = np.full(origin.size, self.penalty.l1 / network.topology.workers)

        def evaluate(own: LocalLoss, point: Vector) -> tuple[float, Vector]:
            argument = torch.tensor(point.reshape(origin.shape), device=device, requires_grad=True)
            with torch.enable_grad():
                (slope,) = torch.autograd.grad(value := own(argument), argument)
            is_finite = value.isfinite() and slope.isfinite().all()
            return value.item() if is_finite else np.inf, as_numpy(slope).ravel()

        parts = {
            rank: Local(functools.partial(evaluate, own), low, high, l1)
            for rank, own in zip(network.own, losses, strict=True)
        }
        consensus = Consensus(parts, network, origin.ravel().clip(low, high), self)
        solution = Generations(self, network).run(consensus)
        return solution._replace(point=solution.point.reshape(origin.shape))

    def _meet(
        self, model: Hawkes, events: Data, network: Network
    ) -> tuple[dict[int, Data], Totals]:
        """This process's shards, and the totals of all."""

        def describe() -> Any:
            model.check_data(events)
            own = events.totals
            shapes = {name: list(raw.shape) for name, raw in model.named_parameters()}
            return own, [events.type_names, events.unit], shapes

        found, names, shapes = zip(*network.agree(describe), strict=True)
        for what, values in (("types or unit of time", names), ("model", shapes)):
            if rank := next((n for n, own in enumerate(values) if own != values[0]), None):
                raise ValueError(
                    f"Workers 0 and {rank} differ in their {what}: {str(values[0])[:200]} and "
                    f"{str(values[rank])[:200]}. Give all the same model, type_names and unit."
                )
        totals = Totals.joined([Totals(*own) for own in found])
        Events.require_some(totals)  # type: ignore[arg-type]
        shards: dict[int, Data] = {network.own[0]: events}
        if (count := len(network.own)) > 1:
            store = Store.of(events)
            shards = {rank: store.shard(rank, count) for rank in network.own}
        return shards, totals._replace(counts=totals.counts.to(model.device))

    def _set_up(
        self, model: Hawkes, shards: dict[int, Data], totals: Totals, network: Network
    ) -> dict[str, Any]:
        """The start and each parameter's step, which the largest shard chooses for all."""
        sizes = [(shard.num_scored * (shard.duration > 0), -rank) for rank, shard in shards.items()]
        leader = -network.combine(sizes, max)[1]

        def choose() -> Any:
            if leader not in shards:
                return None
            starts.initialize(model, shards[leader], totals=totals)
            objective = Objective(model, shards[leader], self.loss, Penalty(), totals)
            point, objective.size = objective.read(), self.loss.size(shards[leader])
            steps = objective.natural_steps(point, objective(point, must_exist=True)[1])
            return {"model": snapshot(model), "steps": steps}

        return next(setup for setup in network.agree(choose) if setup is not None)

    def _local(
        self, whole: Objective, shard: Data, steps: Vector, network: Network, run: Run
    ) -> Local:
        """The workers' losses have the whole objective as their mean."""
        model, l1, penalty = whole.model, np.zeros_like(steps), self.penalty
        if model.link and penalty.l1:
            piece, penalty = whole.pieces[model.adjacency.quantity], Penalty(l2=penalty.l2)
            l1[piece] = self.penalty.l1 * as_numpy(model.adjacency.quantity.scale).ravel()
        own = Objective(model, shard, self.loss, penalty, whole.whole)  # type: ignore[arg-type]
        own.size /= network.topology.workers

        def function(point: Vector) -> tuple[float, Vector]:
            value, slope = own(point * steps)
            run.passes += 1 / len(network.own)
            return value, slope * steps

        reach = np.where(whole.is_log, TRUST, np.inf) / steps
        return Local(function, whole.lower / steps, whole.upper / steps, l1 * steps, reach)
