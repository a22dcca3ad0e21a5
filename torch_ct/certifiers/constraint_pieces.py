"""The user's constraints as scalar inequalities: one for each entry of a closure's result and side of its bound."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_ct.problem.isolation import Scene
from torch_ct.proof.pieces import RATE_ADVICE, Closures, Guard, Part, Piece, RowsChangedError, checked, results_of
from torch_ct.rows.labels import MAX_GROUPS

OBJECTIVE = "objective"
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Sides:
    """The least and the most that a constraint allows: numbers, or nested lists of them. Infinite means no limit."""

    low: Any
    high: Any

    @classmethod
    def parse(cls, bound: Any, name: Hashable) -> "Sides":
        """From a number, a tensor or a tuple `(low, high)`, in which a side may be None."""
        what = f"the bound of {name!r}"
        if isinstance(bound, list) and len(bound) == 2:
            raise TypeError(
                f"{what} must be one number, a tensor with a number for each entry, or a tuple (low, high). A list of "
                "two could mean either."
            )
        given = bound if isinstance(bound, tuple) and len(bound) == 2 else (-np.inf, bound)
        if bound is None:
            raise TypeError(f"{what} must be numeric; got None")
        low, high = (_numbers(side, limitless, what) for side, limitless in zip(given, (-np.inf, np.inf), strict=True))
        try:
            low, high = np.broadcast_arrays(low, high)
        except ValueError:
            raise ValueError(f"the sides of {what} have the shapes {low.shape} and {high.shape}") from None
        if np.isnan([low, high]).any() or np.isinf([low, high]).all():
            raise ValueError(f"{what} must be finite, but for sides or entries that have no limit")
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(f"{what} can never be met. It needs low <= high, as in (-0.01, 0.01).")
        return cls(low.tolist(), high.tolist())


def _numbers(side: Any, limitless: float, what: str) -> np.ndarray:
    try:
        array = np.array(limitless if side is None else side.tolist() if hasattr(side, "tolist") else side, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be numeric: {error}") from None
    return array.squeeze()


class Inequality(NamedTuple):
    """One scalar constraint.

    `sign * result[entry] <= bound`, for the result of a `constraint`'s closure. It is the loss at `position`.
    """

    position: int
    name: Hashable
    constraint: Hashable
    entry: Shape
    sign: int
    bound: float
    has_two_sides: bool


class _ShapeChangedError(RowsChangedError):
    """The error for a constraint whose result has changed shape between passes."""

    def __init__(self, message: str) -> None:
        ValueError.__init__(self, message)


class ConstraintPieces:
    """The objective, and then each inequality, as the pieces of one loss each.

    Only a call tells the shape of a closure's result, so the first pass fills in `names` and `inequalities`. Axes of
    length one are dropped. A closure that this rank skips is taken to have the shape of its bound.
    """

    separate, regrouped = True, False

    def __init__(self, closures: Closures, sides: Mapping[Hashable, Sides]) -> None:
        self._closures, self._sides = closures, sides
        self._table = dict(zip([OBJECTIVE, *sides], closures.closures, strict=True))
        self._known: dict[Hashable, tuple[Shape, list[Inequality]]] = {}
        self.inequalities: list[Inequality] = []
        self.names: list[Hashable] | None = [OBJECTIVE]
        self.sizes = None if closures.sizes is None else closures.sizes[:1]

    def __call__(self, guard: Guard, pool_in: Scene | None = None) -> Iterator[Piece]:
        for part in self._parts():
            yield from part(guard)

    def samples(self, draws: bool) -> list[Part]:
        return list(self._parts()) if draws else []

    def _parts(self) -> list["partial[Iterator[Piece]]"]:
        return [partial(self._evaluate, name) for name in self._table]

    def _evaluate(self, name: Hashable, guard: Guard) -> Iterator[Piece]:
        who = f"the closure of {name!r}"
        is_skipped = name in self._closures.skipped
        if is_skipped and name != OBJECTIVE:
            self._inequalities_of(name, np.shape(self._sides[name].low))
        for result in () if is_skipped else results_of(self._table[name], who, guard):
            if name == OBJECTIVE:
                yield 0, checked(result, False, who)
            else:
                yield from self._entries(name, _tensor(result, who), guard)
            del result

    def _entries(self, name: Hashable, result: Tensor, guard: Guard) -> list[Piece]:
        inequalities = self._inequalities_of(name, tuple(size for size in result.shape if size != 1))
        with guard():
            signed = {sign: (result if sign > 0 else -1 * result).squeeze() for sign in {i.sign for i in inequalities}}
            return [(item.position, signed[item.sign][item.entry]) for item in inequalities]

    def _inequalities_of(self, name: Hashable, shape: Shape) -> list[Inequality]:
        if name not in self._known:
            self._known[name] = shape, self._add(name, shape)
        first, inequalities = self._known[name]
        if shape != first:
            raise _ShapeChangedError(f"the closure of {name!r} returned shape {first}, and later shape {shape}")
        return inequalities

    def _add(self, constraint: Hashable, shape: Shape) -> list[Inequality]:
        assert self.names is not None
        lows, highs = self._bounds(constraint, shape)
        added, taken = list[Inequality](), {*self.names, *self._sides} - {constraint}
        for entry in np.ndindex(shape):
            own = f"{constraint}{list(entry)}" if entry else constraint
            both = np.isfinite([lows[entry], highs[entry]]).all()
            for name, sign, bound in (own, 1, highs[entry]), (f"-{own}", -1, -lows[entry]):
                if name in taken:
                    raise ValueError(f"{name!r} names both a constraint and a part of {constraint!r}; rename one")
                if bound < np.inf:
                    index = len(self.names) + len(added)
                    added.append(Inequality(index, name, constraint, entry, sign, float(bound), bool(both)))
        self.inequalities += added
        self.names += [item.name for item in added]
        if self.sizes is not None and self._closures.sizes is not None:
            rows = self._closures.sizes[list(self._table).index(constraint)]
            self.sizes = np.append(self.sizes, [rows] * len(added))
        return added

    def _bounds(self, constraint: Hashable, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        sides, count = self._sides[constraint], int(np.prod(shape))
        if not 0 < count < MAX_GROUPS:
            raise ValueError(
                f"the closure of {constraint!r} returned {count:,} entries. Each is a constraint with a multiplier "
                f"of its own, so there must be at least one, and fewer than {MAX_GROUPS:,}."
            )
        if np.shape(sides.low) not in ((), shape):
            raise ValueError(
                f"the closure of {constraint!r} returned shape {shape}, but its bound has shape {np.shape(sides.low)}. "
                "Give one number, or one for each entry."
            )
        return np.broadcast_to(sides.low, shape), np.broadcast_to(sides.high, shape)


def _tensor(result: Any, who: str) -> Tensor:
    if isinstance(result, Tensor):
        return result
    if isinstance(result, list | tuple):
        raise TypeError(f"{who} returned a {type(result).__name__}. Return torch.stack(values).")
    raise TypeError(f"{who} returned a {type(result).__name__}. Return a tensor, without .item(). {RATE_ADVICE}")
