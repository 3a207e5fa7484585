"""The stratified losses: their cost, variance and accuracy. Each function gives a row."""

import copy
import functools
import time
from typing import Any

import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, race, seconds
from torchhawkes.core.parameters import quantities
from torchhawkes.losses import StratifiedLSE, StratifiedNLL
from torchhawkes.losses.stratified.least_squares import PairSampler
from torchhawkes.ops import Allotment, Drawn

DRAWS = 300


def step_cost(name: str, kind: str, device: str) -> Row:
    """A whole training step under Lightning, at two sizes of the data."""
    from lightning.pytorch import Callback

    class Clock(Callback):
        def __init__(self) -> None:
            self.ticks: list[float] = []

        def on_train_batch_end(self, *arguments: object) -> None:
            self.ticks.append(time.perf_counter())

    truth, loss = processes.paper(name), getattr(th.losses, kind)
    data = [processes.simulate(truth, size) for size in (1e5, 1e7)]
    steps: list[list[torch.Tensor]] = [[], []]
    for _ in range(5):
        for events, own in zip(data, steps, strict=True):
            clock = Clock()
            trainer = th.trainers.Lightning(
                loss(),
                learning_rate=0.05,  # so that it goes on for the whole epoch
                accelerator=device,
                max_epochs=1,
                callbacks=[clock],
                enable_progress_bar=False,
            )
            trainer.run(processes.paper(name), events)
            own.append(torch.tensor(clock.ticks, dtype=torch.float64).diff())
    small, large = (torch.cat(own).median().item() for own in steps)
    return {
        "Truth": name,
        "Loss": kind,
        "Step at 1e5 events": duration(small),
        "Step at 1e7": duration(large),
        "Ratio": f"{large / small:.2f}",
        "The first call on 1e7": duration(seconds(lambda: loss()(truth, data[1]))),
    }


def variance(name: str, size: float) -> Row:
    """Variances at the truth, with the same number of pairs in each estimate."""
    model = processes.paper(name)
    events = processes.simulate(model, size)

    def spread(smoothing: float, uniform: bool = False) -> torch.Tensor:
        kind = _Uniform if uniform else PairSampler
        sampler, drawn = kind(StratifiedLSE(smoothing=smoothing), events, 0), []
        for _ in range(DRAWS + 30):
            value = sampler.total(model) / events.duration
            gradients = torch.autograd.grad(value, list(model.parameters()))
            drawn.append(torch.cat([value.detach()[None], *(g.flatten() for g in gradients)]))
        variances = torch.stack(drawn[30:]).var(0)  # after the allocation has adapted
        return torch.stack([variances[0], variances[1:].sum()])

    spreads = {
        "Uniform": spread(0, uniform=True),
        "Fixed strata": spread(0),
        "Adaptive": spread(0.1),
    }
    cells = {key: f"{value:.1e} / {gradient:.1e}" for key, (value, gradient) in spreads.items()}
    gains = " / ".join(f"{gain:.1e}" for gain in spreads["Uniform"] / spreads["Adaptive"])
    return {"Truth": name, **cells, "Uniform over adaptive": gains}


class _Uniform(PairSampler):
    """Draws from all the pairs of events alike."""

    def draw(self, extra: int) -> tuple[Any, ...]:
        size, count = len(self.events), self.allocation.budget
        for_edges, first, step, more = self.noise(count, count, extra)
        first = (first * size).long()
        second = (first + 1 + (step * (size - 1)).long()) % size
        drawn = Drawn(first.maximum(second), first.minimum(second), torch.zeros_like(first))
        bounds = self.allocation.allotment().bounds
        allotment = Allotment(bounds, torch.full_like(bounds, size * (size - 1) / 2 / count))
        return drawn, allotment, self.listed(for_edges, (drawn, allotment)), more


def _at_the_papers_size(name: str, seed: int) -> tuple[th.Events, th.Hawkes]:
    """Events from the truth, and a model that leaves every start to them."""
    truth = processes.paper(name)
    kernel = th.kernels.Gaussian() if name == "Gauss1D" else th.kernels.Exponential(per_pair=True)
    return truth.simulate(1e6 if name == "Gauss1D" else 1e5, seed), th.Hawkes(
        truth.num_types, kernel
    )


def from_the_maximum(name: str, seed: int) -> tuple[dict[str, float], th.FitResult]:
    """How many standard errors each parameter of a stratified fit lies from the exact maximum."""
    events, model = _at_the_papers_size(name, seed)
    best = th.fit(copy.deepcopy(model), events).model
    trainer = th.trainers.Lightning(StratifiedNLL(seed), enable_progress_bar=False)
    result, errors = th.fit(model, events, trainer), th.standard_errors(best, events)
    pairs = zip(quantities(model).items(), quantities(best).values(), strict=True)
    return {n: ((a() - b()) / errors[n]).abs().max().item() for (n, a), b in pairs}, result


def likelihood(name: str) -> Row:
    """The default Lightning trainer with the stratified NLL, for five seeds."""
    runs = [from_the_maximum(name, seed) for seed in range(5)]
    return {
        "Truth": name,
        "Passes": ", ".join(f"{r.passes:.1f}" if r.converged else "failed" for _, r in runs),
        "Furthest parameter, in standard errors": ", ".join(
            f"{max(d.values()):.2f}" for d, _ in runs
        ),
    }


def recovery(name: str, seed: int) -> Row:
    """The default Lightning trainer from default starts, on the paper's length of time."""
    truth, exact = processes.paper(name), processes.paper(name)
    events, model = _at_the_papers_size(name, seed)
    trainer = th.trainers.Lightning(StratifiedLSE(seed), enable_progress_bar=False)
    result = th.fit(model, events, trainer)
    th.fit(exact, events, th.trainers.LBFGS(th.losses.LSE(), progress=False))

    def worst(found: th.Hawkes) -> str:
        true = quantities(truth)
        errors = {n: (q() / true[n]() - 1).abs().max().item() for n, q in quantities(found).items()}
        return "{1:.1%} ({0})".format(*max(errors.items(), key=lambda pair: pair[1]))

    return {
        "Truth": name,
        "Seed": seed,
        "Passes": f"{result.passes:.1f}" if result.converged else "not converged",
        "Largest error": worst(model),
        "Of the exact LSE's minimum": worst(exact),
    }


def pass_cost(name: str, size: float, device: str) -> Row:
    """One exact evaluation of each loss with its gradients, for comparison with a step."""
    model = processes.paper(name)
    events = processes.simulate(model, size).to(device)
    model.to(device)

    def evaluate(loss: th.losses.Loss) -> None:
        loss(model, events).backward()

    calls = [functools.partial(evaluate, loss) for loss in (th.losses.NLL(), th.losses.LSE())]
    race(*calls, rounds=1)
    nll, lse = race(*calls, rounds=3)
    return {"Truth": name, "NLL": duration(nll), "LSE": duration(lse)}
