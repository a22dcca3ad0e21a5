"""Newton's step toward the central path. The names of the variables are explained in `path`."""

import numpy as np

from torch_ct.methods.interior.linear import Experience, LinearSystem
from torch_ct.methods.interior.path import Path, Point, Values


class Newton:
    """The path's equations, linearized at a point.

    Each kink's variables are eliminated, and then each group's. That leaves one system in x, whose matrix is a
    weighted Gram matrix of the features plus a term for each group. To a step, a kink is then a parabola with a
    `_slope` and a `_stiffness`, and a group's weight follows its loss in proportion to `_response`.
    """

    def __init__(self, path: Path, point: Point, values: Values, experience: Experience) -> None:
        self._path, self._point, segments, rows = path, point, path.segments, path.rows
        (p, q, lower, upper), (_, b, y, _) = path.parts(point.primal), path.parts(point.dual)
        self._ratios = point.primal / point.dual
        p_over_a, q_over_b, lower_over_y, upper_over_room = path.parts(self._ratios)
        w = segments.weights(y)
        self._stiffness = 1 / (p_over_a + q_over_b)
        self._slope, self._z_error = self._stiffness * p_over_a, values.z - p + q
        self._jacobian = path.split.jacobian(point.x, path.for_split(self._slope))
        self._gradient = w @ self._jacobian + path.ridge * (point.x - path.anchor) - path.l1
        self._forces = b - path.by_kink(w) * self._slope  # the part of the kinks' gradient that `_gradient` lacks

        slope, curvature = segments.penalty(y)
        self._excess = (values.smooth + path.by_group(p) + path.offsets)[segments.owners] - slope + lower - point.level
        self._excess[segments.capped] -= upper
        self._rigidity = curvature + lower_over_y
        self._rigidity[segments.capped] += upper_over_room
        give = segments.by_group(1 / self._rigidity)
        self._portions = 1 / self._rigidity / give[segments.owners]
        self._response = give / (1 + give * path.by_group(self._slope[:rows] * q_over_b[:rows] * path.masses))
        self._mean = self._response / self._response.sum() if segments.are_balanced else np.zeros_like(w)
        self._centred = self._jacobian - self._mean @ self._jacobian

        self._own = path.ridge.copy()
        self._own[path.sparse] += self._stiffness[rows:]
        path.split.bend(point.x, w, path.for_split(self._stiffness))
        self._system = LinearSystem(path.split, self._own, np.sqrt(self._response)[:, None] * self._centred, experience)

    def step(self, changes: np.ndarray, accuracy: float, refines: bool = False) -> Point:
        """The step that mends the equations, and changes each product of two partners by `changes`.

        If the system is solved only roughly, that may cost the lower bound about `accuracy`.
        """
        path, segments, per_dual = self._path, self._path.segments, changes / self._point.dual
        of_p, of_q, of_lower, of_upper = path.parts(per_dual)
        shift = self._z_error + of_q - of_p
        force = self._stiffness * shift
        excess = self._excess + of_lower
        excess[segments.capped] -= of_upper
        mean_excess = segments.by_group(self._portions * excess)
        rise = mean_excess + path.by_group(self._slope * shift + of_p)
        level = self._mean @ rise
        right = -self._gradient - path.pull(self._forces + force) - (self._response * (rise - level)) @ self._centred

        dx = self._system.solve(right, accuracy, refines)
        dw = self._response * (self._centred @ dx + rise - level)
        dy = self._portions * dw[segments.owners] + (excess - mean_excess[segments.owners]) / self._rigidity
        totals = path.by_kink(dw)
        db = self._stiffness * path.along(dx) + force + self._slope * totals
        dual = np.concatenate([totals - db, db, dy, -dy[segments.capped]])
        return Point(dx, float(level + self._mean @ (self._jacobian @ dx)), per_dual - self._ratios * dual, dual)

    def smooth_rises(self, step: np.ndarray) -> np.ndarray:
        """The slope of each group's smooth part along a step in x."""
        return self._jacobian @ step - self._path.by_group(self._slope * self._path.along(step))

    def curvature(self, step: np.ndarray) -> float:
        """The second derivative along a step in x that the system assumes, at fixed weights."""
        return float(step @ (self._path.split.times(step) + self._own * step))
