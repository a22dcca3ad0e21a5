"""Limits and floors as bounds on functions of the cells' error rates, each with its multipliers.

A cell is a group's rows of one class, or the whole group if only accuracies are limited. Arrays of errors end in
groups x cells, and may begin with an axis of candidates. `counts` are the cells' numbers of independent rows.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.special import ndtri

from torch_ct.problem.limits import Limit

_FIRST_STEP = 3.0  # a rate that is ten points off first changes the weight of its rows by three tenths
_SLOWER, _FASTER = 3.0, 4 / 3  # the most by which a step changes in a round; faster growth made the rates swing
_TRUST = 0.7  # of the size of a group's prices: the most that a round changes them
_AIM, _AIM_OF_BAND = 0.1, 0.25  # standard errors inside a bound, since the plain rates jump by single rows
_HALVINGS = 12  # of the range in which the top of a band is sought
_TINY = 1e-24  # in place of a divisor of zero
_ROUNDING = 1e-9  # of a rate, which must not make a bound that is met exactly look missed


class Bound:
    """One `kind` of bound of a `Limit`, on the `groups` at these positions.

    `masses` are all the cells' shares, and `classes` the labels, if there are two.
    """

    def __init__(
        self, limit: Limit, kind: str, value: Any, groups: np.ndarray, masses: np.ndarray, classes: Any
    ) -> None:
        self.limit, self.kind, self.groups, self._value, self._masses = limit, kind, groups, value, masses
        self.compares = kind in ("gap", "ratio")
        self._numerator, self._denominator = (_by_cell(table, masses.shape[1]) for table in limit.definition(classes))
        is_unnamed = limit.rate != "accuracy" and limit.positive is None
        self.counted = f", with {classes[1]!r} as the positive class" if is_unnamed else ""  # for warnings
        self._mass = masses[groups] @ self._denominator[0]
        # In standard errors. The groups share the chance of a miss.
        self._caution = 0.0 if limit.confidence is None else max(0.0, -ndtri((1 - limit.confidence) / len(groups)))
        self._multipliers, self._last_move = np.zeros((2, len(groups)))
        self._steps = _FIRST_STEP * self._mass

    def rates(self, errors: np.ndarray) -> np.ndarray:
        """A rate of no rows is 0, as a precision is if nothing is selected."""
        above, below = (self._total(part, errors, self._masses) for part in (self._numerator, self._denominator))
        return np.divide(np.abs(above), below, np.zeros_like(above), where=below > _ROUNDING * self._mass)

    def rows(self, errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """How many rows each group's rate rests on, or fewer if those of its cells weigh differently (Kish)."""
        squares = self._total(self._denominator, errors, self._masses**2 / counts.clip(_TINY))
        return self._total(self._denominator, errors, self._masses) ** 2 / squares.clip(_TINY)

    def misses(self, errors: np.ndarray, counts: np.ndarray, tightened: bool = True) -> np.ndarray:
        """By how much each group misses the bound, or the two that are furthest apart."""
        rates, (slope, room) = self.rates(errors), self._room(errors, counts, self._caution * tightened)
        sides = slope * rates.max(-1, keepdims=True) - rates.min(-1, keepdims=True) if self.compares else slope * rates
        return np.where(sides > room + _ROUNDING, sides - room, 0.0)

    def reached(self, errors: np.ndarray, counts: np.ndarray, names: list[Hashable]) -> str:
        """What the rates come to, for a warning."""
        rates, room = self.rates(errors), self._room(errors, counts, self._caution)[1]
        told = [f"{names[group]!r} reached {rate:.4f}" for group, rate in zip(self.groups, rates, strict=True)]
        if self.compares:
            told = [f"{told[rates.argmin()]} and {told[rates.argmax()]}"]
            needed = room if self.kind == "gap" else self._value - room / rates.max().clip(_TINY)
        else:
            needed = np.abs(room)
        if self._caution:
            tightened = f"where the confidence tightened {self.kind} from {self._value:g} to"
            told = [f"{text}, {tightened} {bound:.4g}" for text, bound in zip(told, needed.clip(0, 1), strict=True)]
        elif not self.compares:
            told = [f"{text} of {bound:.4g}" for text, bound in zip(told, needed, strict=True)]
        missed = self.misses(errors, counts) > 0
        return "; ".join(told[i] for i in np.flatnonzero(missed | ~missed.any())[:20])

    def penalty(self, errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The bound's part of the augmented Lagrangian."""
        steps = _FIRST_STEP * self._mass
        return np.square(self._ascended(errors, counts, steps)) @ (0.5 / steps)

    def ascend(self, errors: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> float:
        """Move the multipliers, and return how far the rates were off, times the root of their rows.

        A step follows the secant of the last two moves, and the `sizes` of the groups' prices, since small ones tip.
        """
        sizes, move = (
            sizes[self.groups],
            (self._ascended(errors, counts, self._steps) - self._multipliers) / self._steps,
        )
        left = np.divide(move, self._last_move, np.zeros_like(move), where=np.abs(self._last_move) > _ROUNDING)
        self._steps, self._last_move = self._steps / (1 - left).clip(1 / _FASTER, _SLOWER), move
        change = np.abs(self._ascended(errors, counts, self._steps * sizes) - self._multipliers) / self._mass
        self._steps /= np.maximum(change / (_TRUST * sizes), 1)
        self._multipliers = self._ascended(errors, counts, self._steps * sizes)
        return float(np.abs(move * np.sqrt(self.rows(errors, counts))).max())

    def prices(self, errors: np.ndarray) -> np.ndarray:
        """What the multipliers add to the price of an error in each cell of its groups, which is otherwise one."""
        slopes = np.diff(self._numerator, axis=0) - self.rates(errors)[:, None] * np.diff(self._denominator, axis=0)
        return (self._multipliers / self._mass)[:, None] * slopes

    def _total(self, part: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (sizes @ part[0] + np.einsum("...gc,gc->...g", errors, sizes * (part[1] - part[0])))[..., self.groups]

    def _room(self, errors: np.ndarray, counts: np.ndarray, caution: float) -> tuple[float, np.ndarray]:
        """The bound, `caution` standard errors tighter, as `slope * rate <= room` or `slope * top - bottom <= room`."""
        rows, value = np.maximum(self.rows(errors, counts), 1), self._value
        if not self.compares:
            slope, margin = 1.0 if self.kind == "at_most" else -1.0, caution * np.sqrt(value * (1 - value) / rows)
            return slope, slope * np.clip(value - slope * margin, 0, 1)
        rates = (self.rates(errors) * rows + 1) / (rows + 2)  # a group with no error seen may still make some
        noisiest = np.sort(rates * (1 - rates) / rows)[..., -2:]
        slope, room = (1.0, value) if self.kind == "gap" else (value, 0.0)
        return slope, room - caution * np.sqrt(noisiest @ [[slope**2], [1.0]])

    def _ascended(self, errors: np.ndarray, counts: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The multipliers after a projected step. One is positive where its group's rate must come down."""
        pushed = self.rates(errors) + self._multipliers / steps
        slope, room = self._room(errors, counts, self._caution + (_AIM_OF_BAND if self.compares else _AIM))
        if not self.compares:
            return steps * slope * np.maximum(slope * pushed - room, 0)
        # The rates must lie in a band, whose top is where the pushes from both sides balance.
        top, reach = pushed.min(-1, keepdims=True), np.ptp(pushed, axis=-1, keepdims=True)
        for _ in range(_HALVINGS):
            reach = reach / 2
            bottom = np.minimum(slope * (top + reach) - room, top + reach)
            down, up = np.maximum(pushed - top - reach, 0), np.maximum(bottom - pushed, 0)
            top = top + reach * ((down - slope * up) @ steps >= 0)[..., None]
        return steps * (down - up) * up.any(-1, keepdims=True)


def _by_cell(table: np.ndarray, cells: int) -> np.ndarray:
    """From a table of label x prediction, what a right and what a wrong prediction counts for in each cell."""
    return np.array([table.diagonal(), table[:, ::-1].diagonal()])[:, :cells]
