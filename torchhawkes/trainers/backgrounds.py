"""The step that a fit alternates with the parameters, to learn a `Smoothed` background."""

from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.models import Hawkes, intensities

SETTLED = 3e-4  # the largest change in a probability that counts as none
STEPS = 10  # for each fit of the parameters, which costs far more


@torch.no_grad()
def relearn_background(model: Hawkes, events: Any) -> bool:
    """Weigh each event's bell by its probability of being background. False if that had settled."""
    if model.space is None or not model.space.landscape.learn:
        return False
    smoothed, outline = model.space.background, model.space.outline()
    places = as_numpy(model.space.coordinates(events))
    background, triggered = map(
        as_numpy, intensities.at_events(model, intensities.response(model, events))
    )
    rates = as_numpy(model.baseline.on(events).at_events())
    for step in range(STEPS):
        weights = background / (background + triggered).clip(min=1e-300)
        bells = smoothed.bells.numpy()
        is_same = smoothed.is_for(places)
        if not weights.any() or (is_same and np.abs(weights - bells[:, 3]).max() < SETTLED):
            return step > 0
        smoothed.place(outline, places, weights)
        background = rates * smoothed.density(outline, places)
    return True
