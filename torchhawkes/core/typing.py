"""Names for the kinds of value that public arguments accept."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    from torch import nn

    class SupportsArray(Protocol):
        """A tensor, a NumPy array, or a column of a data frame."""

        def __array__(self) -> Any: ...

        def __len__(self) -> int: ...

    class SupportsGeometry(Protocol):
        """A geometry of shapely's."""

        @property
        def __geo_interface__(self) -> Any: ...

    Values = Sequence[Any] | SupportsArray
    ArrayLike = float | Values
    ArrayOrModule = ArrayLike | nn.Module
    PathOrFrame = str | os.PathLike[str] | SupportsArray
    Region = ArrayLike | os.PathLike[str] | Mapping[str, Any] | SupportsGeometry
else:
    # Lightning's command line converts each value by its annotation. These pass through it as they
    # are, so that the parts check them, with errors that name the fix.
    Values = TypeAliasType("Values", Any)
    ArrayLike = TypeAliasType("ArrayLike", Any)
    ArrayOrModule = TypeAliasType("ArrayOrModule", Any)
    PathOrFrame = TypeAliasType("PathOrFrame", Any)
    Region = TypeAliasType("Region", Any)
