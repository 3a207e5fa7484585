"""What kernels, baselines, adjacencies, marks' effects and spatial responses share."""

import inspect
from typing import Any, ClassVar, Self

from torch import Tensor

from torchhawkes.core.gradients import require_no_gradient
from torchhawkes.core.parameters import Quantity, Role, Supplied, quantities
from torchhawkes.core.state import Stateful

# Every class of part that Python has run the definition of, by its module and its name.
DEFINED: dict[str, type["Part"]] = {}


class Natural:
    """Declares a part's attribute that reads the `Quantity` ``_name`` in natural units."""

    def __init__(self, doc: str = "") -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, part: Any, owner: type | None = None) -> Tensor:
        return self if part is None else self.read(part)  # type: ignore[return-value]

    def __set__(self, part: Any, value: Any) -> None:
        raise ValueError(f"{self.name} cannot be assigned. Pass it to a new {type(part).__name__}.")

    def read(self, part: Any) -> Tensor:
        return getattr(part, f"_{self.name}")()


class Part(Stateful):
    """One term of a model's formula. Defining a subclass makes it known to `torchhawkes.load`.

    Each kind of part has methods that define it, such as a kernel's density, and shortcuts that
    only make it faster, such as closed forms. A subclass that redefines one of the former does not
    inherit its family's shortcuts, because they describe its parent. It gets the general versions.

    Attributes:
        defining, shortcuts: The names of those two sorts of method.
        is_built_in: Whether the class is one of this package's.
        is_redefined: Whether it has given up its family's shortcuts in this way.
    """

    defining: ClassVar[tuple[str, ...]] = ()
    shortcuts: ClassVar[tuple[str, ...]] = ()
    is_built_in: ClassVar[bool] = True
    is_redefined: ClassVar[bool] = False
    is_surface = False  # whether it varies freely along with the lag
    _offered: ClassVar[dict[str, bool]]
    _general: ClassVar[type["Part"]]  # the nearest ancestor that defines nothing

    def __new__(cls, *values: Any, **named: Any) -> Self:
        """Our parts copy all that they are given, which would cut a tensor from its network."""
        for value in (*values, *named.values()) if cls.is_built_in else ():
            require_no_gradient(f"An argument of {cls.__name__}", value)
        return super().__new__(cls)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        DEFINED[f"{cls.__module__}.{cls.__qualname__}"] = cls
        cls.is_built_in, cls._offered = cls.__module__.startswith("torchhawkes."), {}
        if not (cls.is_built_in or hasattr(cls, "family")):
            cls.family = cls.__name__
        if "defining" in vars(cls):
            cls._general = cls
            return
        parent = next(base for base in cls.__bases__ if issubclass(base, Part))
        if not any(cls.differs(name, parent) for name in cls.defining):
            cls._general = cls if parent._general is parent else parent._general
        elif parent._general is not parent:
            cls.is_redefined = True
            for name in cls.shortcuts:
                if not cls.differs(name, parent):
                    setattr(cls, name, inspect.getattr_static(cls._general, name))

    @classmethod
    def differs(cls, name: str, other: type) -> bool:
        """Whether its method ``name`` is another than that of the class ``other``."""
        return getattr(cls, name, None) is not getattr(other, name, None)

    @classmethod
    def offers(cls, shortcut: str) -> bool:
        """Whether it has its own version of this optional method."""
        if (
            shortcut not in cls._offered
        ):  # by hand, because torch.compile cannot enter functools.cache
            cls._offered[shortcut] = cls._has_own(shortcut)
        return cls._offered[shortcut]

    @classmethod
    def _has_own(cls, name: str) -> bool:
        return cls.differs(name, next(base for base in reversed(cls.__mro__) if name in vars(base)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*self.defining, *self.shortcuts) and callable(getattr(type(self), name, None)):
            raise ValueError(f"{name} cannot be assigned. Define it in a subclass, or build anew.")
        super().__setattr__(name, value)

    def state(self) -> dict[str, Any]:
        """Its settings, its buffers, and its named parameters in natural units."""
        own = self.named_children()
        named = {n.lstrip("_"): x() for n, x in own if isinstance(x, Quantity | Supplied)}
        return {**self._modules, **named, **self._buffers, **self.settings()}

    def arguments(self) -> dict[str, Any]:
        """The arguments with which its constructor builds it again, as it is now."""
        names = _constructor_names(type(self))
        computed = (n for n in names if isinstance(getattr(type(self), n, None), property))
        known = {name: getattr(self, name) for name in computed}
        known |= {name.lstrip("_"): value for name, value in vars(self).items()} | self.state()
        if missing := [name for name in names if name not in known]:
            raise ValueError(
                f"{type(self).__name__} cannot be saved, since it does not keep its argument "
                f"{missing[0]}. Set self.{missing[0]} in its constructor, or define arguments()."
            )
        return {name: known[name] for name in names}

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> "Self | Part":
        """The inverse of `arguments`."""
        return cls(**arguments)

    def require_loaded(self, name: str, example: str) -> None:
        """Raise if a fit has settled ``name``, and the state that was loaded does not hold it."""
        if self._lacks_settings and all(own.is_set for own in quantities(self).values()):
            raise ValueError(
                f"The state_dict is from release 0.1, which left out the {name} that the fit "
                f"settled. Pass it to {type(self).__name__}: {example}. Or call "
                "model.initialize(events) with the events that were fitted."
            )

    def entry_names(self) -> dict[str, list[str]]:
        """What a table calls the entries along its parameters' own axes, by axis."""
        return {}

    def disown_roles(self) -> None:
        """A redefined part is not known to be linear in its parameters, or to keep types apart."""
        for own in quantities(self).values() if self.is_redefined else ():
            if own.role in (Role.RATE, Role.WEIGHT, Role.FACTOR):
                own.describe(time=own.time)


def _constructor_names(kind: type) -> list[str]:
    """With ``**options``, a constructor takes those of its parent too."""
    names: list[str] = []
    for base in kind.__mro__[: kind.__mro__.index(Part)]:
        if "__init__" in vars(base):
            own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            names += [p.name for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            if not any(p.kind is p.VAR_KEYWORD for p in own):
                break
    return list(dict.fromkeys(names))
