"""The types of the arguments that several entry points share. They are for editors, and check nothing at run time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor, nn


class Shaped(Protocol):
    """Anything with a `shape`, such as a data frame, a series or a sparse matrix."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Convertible(Protocol):
    """Anything that NumPy can make an array of, such as an Arrow column."""

    def __array__(self) -> np.ndarray: ...


class Splitter(Protocol):
    """A maker of `(train, test)` indices, such as scikit-learn's `KFold`."""

    @property
    def split(self) -> Callable[..., Iterable[Any]]: ...


class Writer(Protocol):
    """A TensorBoard `SummaryWriter`, from torch or tensorboardX, or anything else with its `add_scalar`."""

    def add_scalar(self, tag: str, value: float, step: int, /) -> object: ...


Array = Tensor | np.ndarray | Sequence[Any] | Shaped | Convertible
"""A tensor, a NumPy array, a list, a series, a data frame or a sparse matrix."""

Table = Array | Mapping[Any, Any]
"""An array, or a mapping from names to columns."""

Numbers = Mapping[Any, float] | Array
"""A number for each group or class: a mapping by label, or a sequence in their order."""

Weights = nn.Module | Mapping[str, Tensor] | Iterable[Tensor] | Tensor | np.ndarray
"""Values for the trained parameters: a module, a state dict, a list of tensors or a flat vector."""

Folds = int | Array | Splitter | Iterable[tuple[Array, Array]]
"""A number of folds, an id for each row, a splitter, or `(train, test)` pairs of indices."""

Closure = Callable[[], Tensor | Iterable[Tensor]]
"""A function of no arguments that returns a loss, or yields pieces that sum to it."""

Bound = float | Array | tuple[float | Array | None, float | Array | None]
"""The most that a constraint allows, or a pair `(low, high)`."""
