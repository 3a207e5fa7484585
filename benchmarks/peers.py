"""torchhawkes beside other libraries. Each function returns one row of a table."""

from typing import Any

import numpy as np
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.processes import DECAY
from benchmarks.timing import Row, duration, peak_megabytes, race, seconds
from torchhawkes.core.parameters import learned
from torchhawkes.kernels import Exponential


def likelihood(num_types: int, size: float, device: str) -> Row:
    """The NLL with all its gradients, against hawkes-rs."""
    import hawkes

    model = processes.exponential(num_types)
    events = processes.simulate(model, size)
    module, parameters = _for_hawkes_rs(hawkes, model)
    data = by_type(events) if num_types > 1 else events.times.numpy()
    model, events, end = model.to(device), events.to(device), events.end

    def ours(events: th.Events = events) -> tuple[torch.Tensor, ...]:
        value = -model.log_likelihood(events)
        return value, *torch.autograd.grad(value, [parts[name].raw for name in names])

    def theirs() -> Any:
        return module.negative_log_likelihood_and_gradient(parameters, data, end)

    parts, names = learned(model), ["baseline.rate", "adjacency.values", "kernel.decay"]
    first = seconds(lambda: ours(events.window(0, 100)))
    memory = peak_megabytes(ours)  # on events that have cached nothing yet
    (value, *gradients), (their_value, their_gradients) = ours(), theirs()
    error = abs(value.item() / their_value - 1)
    for name, mine, other in zip(names, gradients, their_gradients, strict=True):
        natural = (mine / parts[name].scale).cpu().numpy().ravel()
        error = max(error, np.abs(natural - np.ravel(other)).max() / len(events))
    return {
        "D": num_types,
        **_versus(*race(ours, theirs, rounds=9), "hawkes-rs"),
        "Extra memory": f"{memory:.0f} MB",
        "Largest difference": f"{error:.0e}",
        "First call": duration(first),
    }


def whole_fit(peer: str, num_types: int, size: float, device: str) -> Row:
    """A fit from default starts. Both results are scored by our own loss."""
    events = processes.simulate(processes.exponential(num_types), size)
    loss = th.losses.LSE() if peer == "tick" else th.losses.NLL()
    fitted, lists = {}, by_type(events)
    columns = [events.times.numpy(), *[events.types.numpy()] * (num_types > 1)]

    def ours() -> None:
        kernel = Exponential(DECAY, learn=False) if peer == "tick" else Exponential()
        trainer = (th.trainers.QP if peer == "tick" else th.trainers.Newton)(loss, progress=False)
        model, fresh = (
            th.Hawkes(num_types, kernel),
            th.Events(*columns, end=events.end, num_types=num_types),
        )
        if device != "cpu":
            model, fresh = model.to(device), fresh.to(device)
        fitted["ours"] = th.fit(model, fresh, trainer).model

    def theirs() -> None:
        fitted["theirs"] = _FITS[peer](lists, events.end)

    early = events.window(0, min(1000, events.end))
    _FITS[peer](by_type(early), early.end), ours()  # warm up
    times = race(ours, theirs, rounds=3)
    excess = (loss(fitted["theirs"], events) - loss(fitted["ours"].cpu(), events)) / loss.scale(
        events
    )
    return {
        "Fit": "LSE, decay fixed, by QP" if peer == "tick" else "NLL, with the decay",
        "Events": f"{len(events):,}",
        "D": num_types,
        "Against": peer,
        **_versus(*times, "Peer"),
        "Peer's loss less ours": f"{excess.item():.0e}",
    }


def _fit_tick(by_type: list[Any], end: float) -> th.Hawkes:
    from tick.hawkes import HawkesExpKern

    learner = HawkesExpKern(DECAY, penalty="none", tol=1e-9, max_iter=2000)
    learner._model_obj.n_threads = torch.get_num_threads()
    learner.fit(by_type)
    return th.Hawkes(len(by_type), Exponential(DECAY), learner.baseline, learner.adjacency)


def _fit_intensify(by_type: list[Any], end: float) -> th.Hawkes:
    import intensify

    start = intensify.Hawkes(mu=0.5, kernel=intensify.ExponentialKernel(alpha=0.3, beta=1.5))
    found = start.fit(by_type[0], T=end).flat_params()
    return th.Hawkes(1, Exponential(found["beta"]), found["mu"], found["alpha"])


def _fit_hawkes_rs(by_type: list[Any], end: float) -> th.Hawkes:
    import hawkes

    found = hawkes.univariate.fit(by_type[0], end).parameters
    return th.Hawkes(1, Exponential(found.decay), found.baseline, found.excitation)


_FITS = {"tick": _fit_tick, "intensify": _fit_intensify, "hawkes-rs": _fit_hawkes_rs}


def simulation(num_types: int, size: float) -> Row:
    """Against the faster of tick and hawkes-rs."""
    import hawkes
    from tick.hawkes import SimuHawkesExpKernels

    model = processes.exponential(num_types)
    end, (module, parameters) = processes.horizon(model, size), _for_hawkes_rs(hawkes, model)
    branching, baseline = (
        x.detach().numpy() for x in (model.branching_matrix(), model.baseline.rate)
    )

    def tick() -> None:
        SimuHawkesExpKernels(
            branching, DECAY, baseline=baseline, end_time=end, seed=1, verbose=False
        ).simulate()

    def rust() -> None:
        module.simulate(parameters, end, 1)

    # One short run finds the faster peer; the slower can take minutes at full size.
    full, end = end, end / 100
    name, peer = min([("tick", tick), ("hawkes-rs", rust)], key=lambda pair: seconds(pair[1]))
    end = full
    times = race(lambda: model.simulate(end, 1), peer, rounds=3)
    return {"D": num_types, "Against": name, **_versus(*times, "Peer")}


def _for_hawkes_rs(hawkes: Any, model: th.Hawkes) -> tuple[Any, Any]:
    """Its faster module for this many types, and the model's parameters in its form."""
    baseline, branching = (
        x.detach().numpy() for x in (model.baseline.rate, model.branching_matrix())
    )
    if model.num_types == 1:
        module = hawkes.univariate
        return module, module.Parameters(baseline.item(), branching.item(), DECAY)
    return hawkes.multivariate, hawkes.multivariate.Parameters(baseline, branching, DECAY)


def by_type(events: th.Events) -> list[Any]:
    return [events.times[events.types == i].numpy() for i in range(events.num_types)]


def _versus(ours: float, theirs: float, peer: str) -> Row:
    ratio = f"{theirs / ours:.{1 if theirs > ours else 2}f}"
    return {"torchhawkes": duration(ours), peer: duration(theirs), "Times faster": ratio}
