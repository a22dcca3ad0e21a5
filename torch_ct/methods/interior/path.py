"""The central path of a problem with kinks: its variables, and the points near it.

A kink relu(z) becomes the least p with p >= 0 and q = p - z >= 0. The multipliers a of p and b of q add up to the
kink's mass times its group's weight, and b's share of that total is the kink's slope. The l1 penalty is a kink too:
|x| = 2 relu(x) - x. Each segment of the adversary's weights has a multiplier for each end of its interval. On the
path, every such variable times its multiplier is a fixed share of the gap.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_ct.methods.interior.segments import Segments
from torch_ct.problem.problem import Problem
from torch_ct.problem.split import Split
from torch_ct.problem.state import checkpointed

_SEGMENTS_SHARE = 0.03  # against the rows'; at an equal share, the weights' barrier took up to 60% more steps
_TO_BOUNDARY = 0.99  # of the longest step that keeps a variable positive
_OVERRULED = 0.9 * (1 - _TO_BOUNDARY)  # of its last value; just under what a variable keeps unless it is overruled
_BOLDEST = 10_000  # times the step that would overrule no kink
_ENOUGH = 0.5  # of the promised fall of the gap; overruling may cost the rest
_SHORTER = 0.6  # the next length that is tried
_KEPT = 0.3  # of its last value, for an overruled variable; at 0.1 some runs cycled, and at 0.5 they were slower


@checkpointed("interior_point")
@dataclass(frozen=True)
class Point:
    """An iterate, or a step between two.

    `primal` holds every p, then every q, then the multipliers of the segments' lower and upper ends. `dual` holds
    their partners: a, b, the segments, and the room above the capped ones. `level` is the multiplier of the weights'
    sum: the loss of a group whose weight is inside its interval.
    """

    x: np.ndarray
    level: float
    primal: np.ndarray
    dual: np.ndarray

    @property
    def gap(self) -> float:
        """The duality gap, if the path's equations hold."""
        return float(self.primal @ self.dual)

    def moved(self, step: "Point", length: float) -> "Point":
        x, level = self.x + length * step.x, self.level + length * step.level
        return Point(x, level, self.primal + length * step.primal, self.dual + length * step.dual)


@checkpointed("interior_values")
@dataclass(frozen=True)
class Values:
    """The losses at one point, in their split form.

    At some x: the kinks' arguments, and the smooth part of each group's loss.
    """

    z: np.ndarray
    smooth: np.ndarray


class Path:
    """A problem's fixed data, on the host. `l1` is the penalty to solve for, with a strength for each parameter.

    The path has `count` kinks. The first `rows` are the losses', less those that can have no weight. The others are
    the penalty's, one for each of the `sparse` parameters.
    """

    def __init__(self, problem: Problem, split: Split, l1: np.ndarray) -> None:
        assert problem.adversary is not None
        self.offsets, self.split, self.segments = problem.offsets, split, Segments.of(problem.adversary)
        self.ridge, self.anchor = (
            on_host(v, len(l1)) for v in (problem.regularizer.strengths, problem.regularizer.anchor)
        )
        self.l1, self.sparse = l1, np.flatnonzero(l1)
        kinks = split.kinks
        totals = self.segments.weights(self.segments.centre())[kinks.groups] * kinks.masses
        self._live = slice(None) if totals.all() else np.flatnonzero(totals)
        self._groups, self.masses = kinks.groups[self._live], kinks.masses[self._live]
        self._runs = np.flatnonzero(np.diff(self._groups, prepend=-1))
        self.rows, self.count = len(self._groups), len(self._groups) + len(self.sparse)
        # A row's share follows its weight, so that a group of one row is as well scaled as a large one.
        kinds = totals[self._live], np.ones(len(self.sparse)), np.ones(len(self.segments.owners))
        rows, sparse, segments = (kind / (kind.sum() or 1.0) for kind in kinds)
        segments *= _SEGMENTS_SHARE
        shares = np.concatenate([rows, sparse, rows, sparse, segments, segments[self.segments.capped]])
        self.shares = shares / (shares.sum() or 1.0)

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of the four parts of a point's `primal` or `dual`."""
        count, end = self.count, 2 * self.count + len(self.segments.owners)
        return [vector[:count], vector[count : 2 * count], vector[2 * count : end], vector[end:]]

    def weights(self, point: Point) -> np.ndarray:
        return self.segments.weights(self.parts(point.dual)[2])

    def slopes(self, point: Point) -> np.ndarray:
        """The slopes for the program. Kinks that are one kink there get their weighted mean."""
        kinks, (a, b, _, _) = self.split.kinks, self.parts(point.dual)
        places = kinks.places[self._live]
        rising, total = (np.bincount(places, part[: self.rows], kinks.slopes) for part in (b, a + b))
        return rising / np.where(total > 0, total, 1.0)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The sum over each group's kinks of their masses times these values."""
        if not self.rows:
            return np.zeros(len(self.segments.base))
        sums = np.add.reduceat(self.masses * values[: self.rows], self._runs)
        return np.bincount(self._groups[self._runs], sums, len(self.segments.base))

    def by_kink(self, w: np.ndarray, of_penalty: np.ndarray | float = 0.0) -> np.ndarray:
        """Each kink's mass times its group's weight. The penalty's kinks have no group."""
        totals = np.empty(self.count)
        np.multiply(w.take(self._groups), self.masses, out=totals[: self.rows])
        totals[self.rows :] = of_penalty
        return totals

    def for_split(self, values: np.ndarray) -> np.ndarray:
        """A value for each of the split's kinks, from those of the path's."""
        if isinstance(self._live, slice):
            return values[: self.rows]
        spread = np.zeros(len(self.split.kinks.groups))
        spread[self._live] = values[: self.rows]
        return spread

    def along(self, step: np.ndarray) -> np.ndarray:
        """How the kinks' arguments change over a step in x."""
        return np.append(self.split.along(step)[self._live] if self.rows else [], step[self.sparse])

    def pull(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `along`."""
        total = self.split.pull(self.for_split(forces)) if self.rows else np.zeros(len(self.l1))
        total[self.sparse] += forces[self.rows :]
        return total

    def evaluate(self, x: np.ndarray) -> Values:
        z, smooth = self.split.evaluate(x)
        return Values(np.append(z[self._live], x[self.sparse]), smooth)

    def length(self, point: Point, step: Point, promise: float, overrules: bool) -> float:
        """How much of a step to take, where the whole should lower the gap by the share `promise`.

        The more kinks there are, the sooner one of their variables reaches zero. A step that `overrules` goes past
        those, as far as `pull_back` then leaves enough of the promise. So the steps do not grow with the rows.
        """
        falls = -np.minimum(step.primal / point.primal, step.dual / point.dual)
        of_kinks, of_segments = (part.max(initial=_TO_BOUNDARY) for part in np.split(falls, [2 * self.count]))
        safe = _TO_BOUNDARY / max(of_kinks, of_segments)
        length = min(_BOLDEST * safe, _TO_BOUNDARY / of_segments) if overrules else safe
        if length <= safe:
            return safe
        at_risk = self._either(falls > _TO_BOUNDARY / length)
        old, change = self._variables(point, at_risk), self._variables(step, at_risk)
        gap, slope = point.gap, point.primal @ step.dual + step.primal @ point.dual
        curvature = step.gap
        while length > safe:
            new = old + length * change
            mended = np.where((new <= _OVERRULED * old).any(0), _mended(old, new), new)
            cost = np.vdot(mended[:2], mended[2:]) - np.vdot(new[:2], new[2:])
            if slope * length + curvature * length**2 + cost <= -_ENOUGH * length * promise * gap:
                return length
            length *= _SHORTER
        return safe

    def pull_back(self, old: Point, new: Point) -> None:
        """Give the kinks that a step has overruled positive variables again."""
        out = self._either((new.primal <= _OVERRULED * old.primal) | (new.dual <= _OVERRULED * old.dual))
        mended = _mended(self._variables(old, out), self._variables(new, out))
        for part, values in zip(self.parts(new.primal)[:2] + self.parts(new.dual)[:2], mended, strict=True):
            part[out] = values

    def _either(self, marks: np.ndarray) -> np.ndarray:
        """The kinks that have a mark on p or on q."""
        return np.flatnonzero(marks[: self.count] | marks[self.count : 2 * self.count])

    def _variables(self, point: Point, kinks: np.ndarray) -> np.ndarray:
        """p, q, a and b, as rows."""
        return np.array([part[kinks] for part in self.parts(point.primal)[:2] + self.parts(point.dual)[:2]])

    def start(self, x: np.ndarray, values: Values, least_gap: float) -> Point:
        """A point at x whose products are all on the path, at a gap as large as the losses."""
        segments, y, z = self.segments, self.segments.centre(), values.z
        w, room = segments.weights(y), (segments.lengths - y)[segments.capped]
        totals, losses = self.by_kink(w, 2 * self.l1[self.sparse]), values.smooth + self.by_group(np.maximum(z, 0))
        size = totals @ np.abs(z) + w @ (np.abs(losses) + np.abs(losses + self.offsets))
        targets, _, lower, upper = self.parts(max(size or 1.0, least_gap) * self.shares)
        width = targets / totals
        larger = (np.abs(z) + np.hypot(z, 2 * width)) / 2
        p, q = (width + np.where(side > 0, larger, width**2 / larger) for side in (z, -z))
        level = float(w @ (losses + self.offsets) + lower.sum()) if segments.are_balanced else 0.0
        primal, dual = [p, q, lower / y, upper / room], [targets / p, targets / q, y, room]
        return Point(x, level, np.concatenate(primal), np.concatenate(dual))


def _mended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Rows p, q, a and b that keep a share of their old values, and have the new p - q and a + b."""
    (p, q, a, b), least = new, _KEPT * old
    lift, total = np.maximum(np.maximum(least[0] - p, least[1] - q), 0.0), a + b
    least_a, least_b = least[2:] * (total / (old[2] + old[3]))
    return np.array([p + lift, q + lift, a.clip(least_a, total - least_b), b.clip(least_b, total - least_a)])


def on_host(values: Tensor | float | None, size: int) -> np.ndarray:
    """A vector like x, from a tensor, one number for all entries, or None for zero."""
    return values.cpu().numpy() if isinstance(values, Tensor) else np.full(size, values or 0.0)
