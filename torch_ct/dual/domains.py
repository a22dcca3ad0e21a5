"""The convex compact sets in which the small block lives."""

import operator
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from torch_ct.dual.linear import Vertex, maximize_linear

_SLACK = 2.0**-47  # the relative rounding error with which a point still counts as a member


class Chart(NamedTuple):
    """The set as `origin + basis @ t` with `A t <= b`. The basis is orthonormal and `t = 0` is interior."""

    origin: np.ndarray
    basis: np.ndarray
    A: np.ndarray
    b: np.ndarray


class Domain(ABC):
    """A polytope. `interior` is a point well inside it."""

    interior: np.ndarray

    @abstractmethod
    def support(self, slope: np.ndarray) -> float:
        """An upper bound on `slope @ y` over the set."""

    @abstractmethod
    def restore(self, y: np.ndarray) -> np.ndarray:
        """A member of the set, close to `y` if `y` misses the set only by rounding."""

    @abstractmethod
    def contains(self, y: np.ndarray) -> bool: ...

    @cached_property
    def chart(self) -> Chart:
        basis, A, b = self._facets()
        rows = A @ basis
        kept = np.linalg.norm(rows, axis=1) > 1e-12
        return Chart(self.interior, basis, rows[kept], (b - A @ self.interior)[kept])

    @abstractmethod
    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An orthonormal basis of the set's directions, and inequalities in the full space."""


class Box(Domain):
    """The vectors with `low <= y <= high`, as a `domain` for `solve_saddle`.

    Args:
        low: The least value of each entry. One number is repeated to the length of `high`.
        high: The greatest value of each entry. One number is repeated to the length of `low`.

    Examples:
        >>> import torch_ct
        >>> torch_ct.Box(0, [1, 2])
        Box([0.0, 0.0], [1.0, 2.0])
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        low, high = np.atleast_1d(finite_array(low, "low")), np.atleast_1d(finite_array(high, "high"))
        if max(low.ndim, high.ndim) > 1 or len({low.size, high.size} - {1}) > 1 or not low.size or not high.size:
            raise ValueError(f"low and high must be vectors of one length, but have shapes {low.shape}, {high.shape}")
        self.low, self.high = (side.copy() for side in np.broadcast_arrays(low, high))
        if (self.low > self.high).any():
            raise ValueError(f"low exceeds high at position {int(np.argmax(self.low > self.high))}")
        self.interior = (self.low + self.high) / 2

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"

    def vertex(self, slope: np.ndarray) -> np.ndarray:
        return np.where(slope > 0, self.high, self.low)

    def support(self, slope: np.ndarray) -> float:
        return float(slope @ self.vertex(slope))

    def restore(self, y: np.ndarray) -> np.ndarray:
        return np.clip(y, self.low, self.high)

    def contains(self, y: np.ndarray) -> bool:
        return bool(((y >= self.low - _SLACK * abs(self.low)) & (y <= self.high + _SLACK * abs(self.high))).all())

    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        eye = np.eye(len(self.low))
        return eye[:, self.high > self.low], np.vstack([eye, -eye]), np.concatenate([self.high, -self.low])


class CappedSimplex(Box):
    """Weights that sum to one, with `0 <= y <= caps`."""

    def __init__(self, caps: np.ndarray) -> None:
        super().__init__(0.0, np.minimum(caps, 1.0))
        self.interior = self.high / self.high.sum()

    def vertex(self, slope: np.ndarray) -> np.ndarray:
        order = np.argsort(-slope, kind="stable")
        caps = self.high[order]
        vertex = np.empty_like(caps)
        vertex[order] = np.clip(1 - np.concatenate([[0.0], np.cumsum(caps)[:-1]]), 0, caps)
        return vertex

    def restore(self, y: np.ndarray) -> np.ndarray:
        y = super().restore(y)
        missing = 1 - y.sum()
        if missing <= 0:
            return y / y.sum()
        room = self.high - y
        if np.minimum(room, y).sum() >= missing:  # leave zero weights at zero where that is possible
            room = np.minimum(room, y)
        return y + room * (missing / max(room.sum(), missing))

    def contains(self, y: np.ndarray) -> bool:
        return super().contains(y) and bool(abs(y.sum() - 1) <= _SLACK)

    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        free, A, b = super()._facets()
        binding = np.concatenate([self.high < 1, np.ones(len(self.high), dtype=bool)])
        if self.high.sum() <= 1 + 1e-12:
            return free[:, :0], A, b
        return free @ null_space(np.ones((1, free.shape[1]))), A[binding], b[binding]


class Simplex(CappedSimplex):
    """The nonnegative weights that sum to one, as a `domain` for `solve_saddle`.

    Args:
        n: The number of weights.

    Examples:
        The point that is nearest to the farther of 0 and 4:

        >>> import torch, torch_ct
        >>> f = lambda x, y: y @ (x - torch.tensor([0.0, 4.0])).square()
        >>> round(torch_ct.solve_saddle(f, torch.zeros(1), torch_ct.Simplex(2), 2.0).x.item(), 2)
        2.0
    """

    def __init__(self, n: int) -> None:
        if operator.index(n) < 1:
            raise ValueError(f"a Simplex needs n >= 1, not {n}")
        super().__init__(np.ones(n))

    def __repr__(self) -> str:
        return f"Simplex({len(self.high)})"

    def vertex(self, slope: np.ndarray) -> np.ndarray:
        vertex = np.zeros(len(slope))
        vertex[slope.argmax()] = 1.0
        return vertex


class Polytope(Domain):
    """The bounded, nonempty set `A y <= b`, as a `domain` for `solve_saddle`.

    Args:
        A: A row for each inequality. Write an equality as two opposite rows.
        b: The limit of each row.

    Examples:
        >>> import torch_ct
        >>> torch_ct.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])  # a triangle
        Polytope([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]], [0.0, 0.0, 1.0])
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A, self.b = finite_array(A, "A"), finite_array(b, "b")
        if self.A.ndim != 2 or self.b.shape != self.A.shape[:1] or not self.A.size:
            raise ValueError(
                f"A must be a matrix with a row per entry of b, but they are {self.A.shape}, {self.b.shape}"
            )
        norms = np.linalg.norm(self.A, axis=1)
        norms[norms == 0] = 1.0
        self._rows, self._limits = self.A / norms[:, None], self.b / norms
        # HiGHS has absolute tolerances, so it sees the set in units of the distance to its nearer faces.
        distances = np.abs(self._limits[self._limits != 0])
        self._unit = max(distances.min(), 1e-4 * np.median(distances)) if len(distances) else 1.0
        size = self.A.shape[1]
        if self._maximize(np.zeros(size)) is None:
            raise ValueError("the Polytope is empty: no y has A y <= b")
        # Each row is slack at its own extreme point unless it is an equality, so the mean of these is interior.
        extremes = []
        for direction in np.vstack([np.eye(size), -np.eye(size), -self._rows]):
            vertex = self._maximize(direction)
            if vertex is None:
                raise ValueError(f"the Polytope is unbounded along {direction.tolist()}; add rows that bound it")
            extremes.append(self._unit * vertex.point)
        self.interior = np.mean(extremes, axis=0)
        self._reach = 2 * np.abs(extremes).max(axis=0) + 1e-6 * self._unit  # bounds |y|, with room for the LP's error
        self._equalities = self._limits - self._rows @ self.interior <= 1e-13 * (abs(self._rows) @ self._reach)
        # An entry that one row fixes gets that very value. At zero, it has no size for rounding to be relative to.
        rows, entries = self._fixed()
        self.interior[entries] = self._limits[rows] / self._rows[rows, entries]

    def __repr__(self) -> str:
        return f"Polytope({self.A.tolist()}, {self.b.tolist()})"

    def support(self, slope: np.ndarray) -> float:
        # Weak duality holds for any multipliers, once their residual is paid for.
        scale = np.abs(slope).max()
        vertex = self._maximize(slope / scale) if scale > 0 else None
        multipliers = np.zeros(len(self.b)) if vertex is None else scale * vertex.multipliers
        return float(multipliers @ self._limits + np.abs(slope - multipliers @ self._rows) @ self._reach)

    def restore(self, y: np.ndarray) -> np.ndarray:
        origin, basis, A, b = self.chart
        t = (y - origin) @ basis
        return origin + basis @ t / (A @ t / b).max(initial=1.0)

    def contains(self, y: np.ndarray) -> bool:
        return bool((self._rows @ y - self._limits <= _SLACK * (abs(self._rows) @ self._reach)).all())

    def _fixed(self) -> tuple[np.ndarray, ...]:
        """The equalities on a single entry, and those entries."""
        used = self._rows != 0
        return (used & (self._equalities & (used.sum(1) == 1))[:, None]).nonzero()

    def _maximize(self, direction: np.ndarray) -> Vertex | None:
        return maximize_linear(direction, self._rows, self._limits / self._unit)

    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        equal = self._equalities
        basis = null_space(self._rows[equal]) if equal.any() else np.eye(self.A.shape[1])
        basis[self._fixed()[1]] = 0.0
        return basis, self._rows[~equal], self._limits[~equal]


def finite_array(value: Any, name: str) -> np.ndarray:
    """`value` (a number, list, array or tensor) as a new float64 array with no NaN or inf."""
    try:
        array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numeric: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    return array
