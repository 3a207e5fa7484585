"""The settings of the RKHS trainer."""

import dataclasses
from typing import cast

from torchhawkes.core.checks import (
    finite_array,
    finite_number,
    one_of,
    positive_number,
    whole_number,
)
from torchhawkes.kernels import RKHS
from torchhawkes.models import Hawkes

POSITIVITY = ("project", "sdp", "square", "exp")
MAX_STEPS_IN_WINDOW = 100_000


@dataclasses.dataclass
class Settings:
    """See `RKHS`."""

    step: float | None = None
    epochs: int = 1
    positivity: str = "project"
    learning_rate: float = 4.0
    regularization: float | None = None
    half_life: float | None = None
    batch: int | None = None
    schedule: tuple[float, float] | None = None
    midpoint: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        for name in ("step", "learning_rate", "half_life"):
            if getattr(self, name) is not None or name == "learning_rate":
                setattr(self, name, positive_number(name, getattr(self, name)))
        self.epochs = whole_number("epochs", self.epochs)
        self.batch = None if self.batch is None else whole_number("batch", self.batch)
        one_of(*POSITIVITY)("positivity", self.positivity)
        if self.regularization is not None:
            self.regularization = finite_number("regularization", self.regularization)
            if self.regularization < 0:
                raise ValueError(f"regularization={self.regularization} cannot be negative.")
        if self.schedule is not None:
            pair = finite_array("schedule", self.schedule)
            if pair.shape != (2,) or pair[0] < 0 or pair[1] <= 0 or self.step is None:
                raise ValueError(
                    f"schedule={self.schedule} must be (a, b) with a ≥ 0, b > 0, and needs step."
                )
            self.schedule = (float(pair[0]), float(pair[1]))

    def check_kernel(self, model: Hawkes) -> None:
        """Raise unless these settings suit the model's grid."""
        kernel = cast(RKHS, model.kernel)
        if self.positivity == "sdp" and (kernel.reproducing != "polynomial" or model.surface):
            raise ValueError(
                "positivity='sdp' is for polynomials of the lag alone. Use "
                "th.kernels.RKHS(reproducing='polynomial'), with no marks or space."
            )
        if model.link and self.positivity != "project":
            raise ValueError("With a link the functions are signed. Leave positivity out.")
        if self.step and kernel.is_set and kernel.window() > MAX_STEPS_IN_WINDOW * self.step:
            raise ValueError(
                f"step={self.step:g} cuts the window into more than {MAX_STEPS_IN_WINDOW} steps. "
                "Raise it, or leave it out for exact integrals."
            )
