"""Modules that keep all of their state in ``state_dict()``, and check what is assigned to them."""

import itertools
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchhawkes.core.checks import Check, as_numpy
from torchhawkes.runtime.packing import is_plain, pack, unpack

SETTINGS = "_extra_state"  # torch's key for what is no parameter or buffer


class Stateful(nn.Module):
    """A module whose public attributes of plain data, its settings, are part of its state.

    Numbers, text, dates, tensors, and lists of these count. They travel in ``state_dict()`` as one
    tensor of bytes, so it loads with ``weights_only=True``, and ``float()`` does not round them.

    Attributes:
        family: Its name. A state loads only into a module of the same family.
        checks: For some settings, what an assigned value must pass. Subclasses add to these.
        variable: What a fit may create, or give another size.
        optional: The buffers among those that may be None.
    """

    family: str
    checks: ClassVar[dict[str, Check]] = {}
    variable: ClassVar[tuple[str, ...]] = ()
    optional: ClassVar[tuple[str, ...]] = ()
    _fixed: frozenset[str] = frozenset()
    _token: object = None  # replaced at every assignment
    _lacks_settings = False  # whether the latest state that it loaded had none

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        tables = (vars(base).get("checks", {}) for base in reversed(cls.__mro__))
        cls.checks = {name: check for table in tables for name, check in table.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and (old := getattr(self, name)) is not value:
            if not isinstance(old, bool | int | float | str | list) or old != value:
                raise ValueError(
                    f"{name} cannot be changed on a {type(self).__name__} that has been built. "
                    f"Build a new one with the {name} that you want."
                )
        elif name in self.checks:
            value = self.checks[name](name, value)
        super().__setattr__(name, value)
        if name != "training":
            vars(self)["_token"] = object()

    def fix(self, *names: str, **settings: Any) -> None:
        """Assign ``settings``. Then refuse other values for those, and for ``names``."""
        self._fixed = self._fixed - set(settings)
        for name, value in settings.items():
            setattr(self, name, value)
        self._fixed = self._fixed | {*names, *settings}

    def settings(self) -> dict[str, Any]:
        """Its own public attributes of plain data."""
        public = ((n, x) for n, x in vars(self).items() if n[0] != "_" and n != "training")
        return {name: value for name, value in public if is_plain(value)}

    def stamp(self, values: bool = False) -> tuple[Any, ...]:
        """A key for a cache, which changes with any setting or buffer of its own.

        With ``values``, it changes with every parameter and buffer inside it too.
        """
        found = [self._token, *map(_by_value, self.settings().values())]
        if not values:  # without reading from a GPU
            buffers = (x for x in self._buffers.values() if x is not None)
            return *found, *((id(x), x.is_inference() or x._version) for x in buffers)
        inner = (own.stamp() for own in self.children() if isinstance(own, Stateful))
        return *found, *inner, *map(_by_value, itertools.chain(self.parameters(), self.buffers()))

    def get_extra_state(self) -> Tensor:
        packed = pack({"family": self.family, **self.settings()})
        return torch.frombuffer(bytearray(packed), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        settings = unpack(state.to("cpu", torch.uint8).numpy().tobytes())
        if (family := settings.pop("family")) != self.family:
            raise ValueError(
                f"The state belongs to the family {family!r}, and this one is {self.family!r}. "
                "Build the model by the call that built the saved one."
            )
        for name, value in settings.items():
            if name in vars(self) and name not in self._fixed:
                is_tuple = isinstance(value, list) and isinstance(vars(self)[name], tuple)
                setattr(self, name, tuple(value) if is_tuple else value)

    def upgrade(self) -> None:
        """Make up for the settings that a ``state_dict()`` of release 0.1 does not hold."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self.variable:
            own, saved = getattr(self, name), state.get(prefix + name)
            if saved is not None and (own is None or own.shape != saved.shape):
                like = next(x for x in self.buffers() if x.is_floating_point())
                sized = like.new_empty(saved.shape)
                if name in self._parameters:
                    self._parameters[name] = nn.Parameter(sized)
                else:
                    self._buffers[name] = sized
            elif saved is None and name in self.optional and prefix + SETTINGS in state:
                self._buffers[name] = None  # as in the saved module
        super()._load_from_state_dict(state, prefix, *rest)
        missing = rest[2]
        if prefix + SETTINGS in missing:
            missing.remove(prefix + SETTINGS)
        if any(key.startswith(prefix) for key in state):
            self._lacks_settings = prefix + SETTINGS not in state
            if self._lacks_settings:
                self.upgrade()


def snapshot(model: nn.Module) -> dict[str, Tensor]:
    """The model's ``state_dict()``, in memory of its own."""
    return {name: value.clone() for name, value in model.state_dict().items()}


def _by_value(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return as_numpy(value).tobytes(), str(value.dtype), str(value.device)
    return tuple(map(_by_value, value)) if isinstance(value, list) else value
