"""The NLL and its gradients beside HawkesTorch's, on one device and the same events.

HawkesTorch is imported as ``hawkes``, as hawkes-rs is, so it needs an environment of its own.
"""

import argparse

import torch

import torchhawkes as th
from benchmarks.gpu import Jobs, truth
from benchmarks.timing import Row, peak_megabytes, race

# Types, components and a share of the events. HawkesTorch holds several [N, D, K] tensors at once.
CASES = [(1, 1, 1.0), (10, 1, 1.0), (100, 1, 1.0), (1000, 3, 0.03)]


def compare(num_types: int, components: int, size: float, device: torch.device) -> Row:
    """Both have float32 parameters and float64 times. The reference is our NLL in float64."""
    from hawkes import models, utils

    events = Jobs(device, size).events(num_types, components)
    model, loss = truth(num_types, components, 0.01).to(device), th.losses.NLL()
    exact = -model.log_likelihood(events).item() / len(events)
    model = model.float()
    with torch.no_grad():
        background = models.Poisson(num_types, model.baseline.rate.clone(), device=str(device))
        weights = model.adjacency.values.permute(2, 1, 0).contiguous()
        peer = models.Hawkes(model.kernel.decay.flatten().clone(), True, background, weights)
    theirs = utils.EventSequence(events.times, events.types, events.end, num_types)
    single = utils.EventSequence(events.times.float(), events.types, None, num_types)
    difference = abs(peer.nll(theirs).item() - exact)
    passes = [
        lambda: torch.autograd.grad(loss(model, events), list(model.parameters())),
        lambda: torch.autograd.grad(peer.nll(single), list(peer.parameters())),
    ]
    memory = [f"{peak_megabytes(own):,.0f}" for own in passes]
    times = race(*passes, rounds=3, budget=0.1)
    return {
        "D, K": f"{num_types:,}, {components}",
        "Events": f"{len(events):.0e}",
        "ms": f"{1e3 * times[0]:.2f}",
        "Its ms": f"{1e3 * times[1]:,.0f}",
        "Ratio": f"{times[1] / times[0]:,.0f}",
        "MB": memory[0],
        "Its MB": memory[1],
        "Our error": f"{abs(model.log_likelihood(events).item() / len(events) + exact):.0e}",
        "Its error": f"{difference:.0e}",
        "With float32 times": f"{abs(peer.nll(single).item() - exact):.0e}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--events", default=1e7, type=float)
    given = parser.parse_args()
    for index, (num_types, components, share) in enumerate(CASES):
        row = compare(num_types, components, share * given.events, given.device)
        if not index:
            print(f"| {' | '.join(row)} |", "|---" * len(row) + "|", sep="\n")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


if __name__ == "__main__":
    main()
