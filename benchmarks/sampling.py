"""The stratified LSE: its cost, its variance and what it recovers. Each function gives a row."""

import functools
import time

import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row, duration, race, seconds
from torchhawkes.losses import StratifiedLSE
from torchhawkes.losses.strata import Sample
from torchhawkes.losses.stratified import Sampler
from torchhawkes.models.responses.window import pairs_of
from torchhawkes.parameters import quantities

DRAWS = 300


def step_cost(name: str, device: str) -> Row:
    """A whole training step under Lightning, at two sizes of the data."""
    from lightning.pytorch import Callback

    class Clock(Callback):
        def __init__(self) -> None:
            self.ticks: list[float] = []

        def on_train_batch_end(self, *arguments: object) -> None:
            self.ticks.append(time.perf_counter())

    truth = processes.paper(name)
    data = [processes.simulate(truth, size) for size in (1e5, 1e7)]
    steps: list[list[torch.Tensor]] = [[], []]
    for _ in range(5):
        for events, own in zip(data, steps, strict=True):
            clock = Clock()
            trainer = th.trainers.Lightning(
                accelerator=device, max_epochs=1, callbacks=[clock], enable_progress_bar=False
            )
            trainer.run(processes.paper(name), events)
            own.append(torch.tensor(clock.ticks, dtype=torch.float64).diff())
    small, large = (torch.cat(own).median().item() for own in steps)
    return {
        "Truth": name,
        "Step at 1e5 events": duration(small),
        "Step at 1e7": duration(large),
        "Ratio": f"{large / small:.2f}",
        "Indexing 1e7, once": duration(seconds(lambda: Sampler(StratifiedLSE(), data[1]))),
    }


def variance(name: str, size: float) -> Row:
    """Variances at the truth, with the same number of pairs in each estimate."""
    model = processes.paper(name)
    events = processes.simulate(model, size)
    generator = torch.Generator().manual_seed(0)

    def spread(smoothing: float, uniform: bool = False) -> torch.Tensor:
        sampler, drawn = Sampler(StratifiedLSE(smoothing=smoothing), events), []
        for _ in range(DRAWS + 30):
            batch = sampler.draw()
            if uniform:
                batch = batch._replace(doubles=_uniform_pairs(events, batch.doubles, generator))
            value = sampler.total(model, batch) / events.duration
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


def _uniform_pairs(events: th.Events, like: Sample, generator: torch.Generator) -> Sample:
    size, count = len(events), len(like.weights)
    first = torch.randint(size, (count,), generator=generator)
    second = (first + torch.randint(1, size, (count,), generator=generator)) % size
    later, earlier = first.maximum(second), first.minimum(second)
    weights = torch.full_like(like.weights, size * (size - 1) / 2 / count)
    return Sample(pairs_of(events, later, earlier), weights, like.strata, later, earlier)


def recovery(name: str, seed: int) -> Row:
    """The default Lightning trainer from default starts, on the paper's length of time."""
    truth = processes.paper(name)
    events = truth.simulate(1e6 if name == "Gauss1D" else 1e5, seed)
    kernel = th.kernels.Gaussian() if name == "Gauss1D" else th.kernels.Exponential(per_pair=True)
    model, exact = th.Hawkes(truth.num_types, kernel), processes.paper(name)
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
        "Epochs": len(result.history) if result.converged else "not converged",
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
