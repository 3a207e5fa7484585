"""Which neurons excite or inhibit each other?

    python examples/spikes.py [spikes.csv]

A file needs the columns time and neuron. Without a file, the script simulates five neurons that
fire regularly, with three excitatory connections and an inhibitory one.
"""

import sys

import numpy as np
from matplotlib import pyplot

import torchhawkes as th


def simulated() -> th.Events:
    weights = np.zeros((5, 5))  # by target and source
    weights[1, 0], weights[2, 1], weights[4, 3], weights[3, 2] = 0.12, 0.12, 0.1, -0.3
    refractory = th.recovery.Piecewise([0.005, 0.02, 0.04], [0.0, 0.15, 0.6])
    truth = th.Hawkes(
        5, th.kernels.Exponential(100.0), 15.0, weights, link="exp", recovery=refractory
    )
    truth.type_names = list("ABCDE")
    return truth.simulate(end=80)


def main(path: str | None = None) -> dict[str, float]:
    events = simulated() if path is None else th.read_events(path, type="neuron")
    count, names = events.num_types, events.type_names

    # The recovery is each neuron's effect on itself, so the weights are left to the others.
    between = th.adjacency.Dense(mask=~np.eye(count, dtype=bool))
    model = th.Hawkes(count, adjacency=between, link="exp", recovery=th.recovery.Spline(knots=5))
    th.fit(model, events)

    weights, is_found = model.branching_matrix(), th.edge_tests(model, events).discoveries(0.01)
    for target, source in is_found.nonzero().tolist():
        verb = "excites" if weights[target, source] > 0 else "inhibits"
        weight = weights[target, source]
        print(f"{names[source]} {verb} {names[target]}, with a weight of {weight:.2f}.")
    print(f"The effects last about {1000 / model.kernel.decay.item():.0f} ms.")

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    th.plots.recovery(model, axes[0]).set_title("Each neuron's recovery")
    th.plots.branching_matrix(model, axes[1]).set_title("The network")
    figure.savefig("spikes.png", dpi=90)
    return {
        "excitatory": (weights[is_found] > 0).sum().item(),
        "inhibitory": (weights[is_found] < 0).sum().item(),
    }


if __name__ == "__main__":
    main(*sys.argv[1:2])
