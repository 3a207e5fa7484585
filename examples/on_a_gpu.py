"""How do I train on minibatches with Lightning, on a GPU if there is one?

    python examples/on_a_gpu.py [events.csv]

A file needs the columns time and type. Without a file, the script simulates half a million events
whose responses come after a delay.
"""

import sys

import torch
from matplotlib import pyplot

import torchhawkes as th


def main(path: str | None = None) -> dict[str, float]:
    truth = th.Hawkes(2, th.kernels.Gaussian(2.0, 0.5), [0.5, 0.3], [[0.3, 0.1], [0.4, 0.2]])
    events = truth.simulate(end=350_000) if path is None else th.read_events(path, type="type")

    has_gpu = torch.cuda.is_available()
    trainer = th.trainers.Lightning(
        # Each step scores a stratified sample of pairs, so its cost does not grow with the data.
        th.losses.StratifiedLSE(samples=2**18 if has_gpu else 2**13),
        accelerator="gpu" if has_gpu else "cpu",
        precision="32-true" if has_gpu else "64-true",  # most GPUs are slow in float64
        default_root_dir="on_a_gpu",  # receives metrics.csv and checkpoints/last.ckpt
    )
    result = th.fit(th.Hawkes(events.num_types, th.kernels.Gaussian()), events, trainer)
    model = result.model

    delay, ratio = model.kernel.mean.item(), model.spectral_radius()
    print(f"{len(events)} events, on the {'GPU' if has_gpu else 'CPU'}. {result.message}")
    print(f"The delay is {delay:.2f}, and the branching ratio is {ratio:.2f}.")
    if path is None:
        print(f"The truth has 2.00 and {truth.spectral_radius():.2f}.")

    figure, axes = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    th.plots.kernels(model, axes)
    figure.savefig("on_a_gpu.png", dpi=90)
    return {"delay": delay, "branching ratio": ratio}


if __name__ == "__main__":
    main(*sys.argv[1:2])
