"""Maximize a concave quadratic minus the adversary's penalty, on working sets of the few weights that can move."""

from dataclasses import dataclass
from typing import Protocol

import daqp
import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from torch_ct.dual.adversary import TOUCH, Adversary

_ROUNDS = 40  # working sets; each may double the last, so a few are usually enough
_ENTERING = 16  # weights that may leave their bounds in a round, or as many as are free already
_ALL_AT_ONCE = 64  # weights; one QP on so few takes less time than choosing a working set
_TRY_UNBOUNDED_FROM = 100  # weights; from here daqp takes many times as long as one LAPACK factorization
_LENGTHS = (1.0, 0.25, 0.05)  # of a step; the model of a penalty is only local, so the whole step may lose
_CHANGED_CURVATURE = 1e-4  # relative; if a step changes a penalty's curvature by more, its model was not yet right
_NEGLIGIBLE_STEP = 1e-12  # of a weight; only rounding is left
_RIDGE_OF_DIAGONAL, _RIDGE_OF_SLOPE = 1e-11, 1e-7  # the first outweighs rounding; the second serves a flat direction
_RETRY_RIDGES = (0.0, 1e-7, 1e-3)  # on the scaled matrix, tried in turn while daqp reports a failure
_EQUALITY = 5  # daqp's code for the sense of a row


class Quadratic(Protocol):
    def slope(self, w: np.ndarray) -> np.ndarray:
        """The gradient at `w`."""

    def curvature(self, index: np.ndarray) -> np.ndarray:
        """The block of minus the Hessian on `index`."""


@dataclass(frozen=True)
class Expanded:
    """A quadratic with the gradient `initial` at `start`, and minus `matrix` as its Hessian."""

    start: np.ndarray
    initial: np.ndarray
    matrix: np.ndarray

    def slope(self, w: np.ndarray) -> np.ndarray:
        return self.initial - self.matrix @ (w - self.start)

    def curvature(self, index: np.ndarray) -> np.ndarray:
        return self.matrix if len(index) == len(self.matrix) else self.matrix[np.ix_(index, index)]


def maximize_quadratic(adversary: Adversary, model: Quadratic, w: np.ndarray) -> np.ndarray:
    """Improve the feasible weights `w`. The result is feasible, whatever the QP solver does."""
    domain = adversary.domain
    if len(w) <= _ALL_AT_ONCE and not adversary.strength and (solved := _in_one_go(adversary, model, w)) is not None:
        return solved
    settled = ended = rising = np.zeros(len(w), dtype=bool)
    for _ in range(_ROUNDS):
        slope = model.slope(w)
        if not np.isfinite(slope).all():
            break
        moving, level = _working_set(adversary, w, slope)
        slope = slope - level
        turned = ended & (rising != (slope > 0))  # it rests on a kink, and is now pressed to the other side
        if not (moving & (turned | ~settled)).any():
            break
        index, rising = np.flatnonzero(moving), slope > 0
        low, high, cost, bend = (part[index] for part in adversary.local_model(w, rising))
        matrix = model.curvature(index)
        step = _solve(
            matrix + np.diag(bend), slope[index] - cost, low - w[index], high - w[index], adversary.normalized
        )
        if step is None:
            break
        penalty = adversary.penalty(w)
        for length in _LENGTHS:
            moved = w.copy()
            moved[index] += length * step
            gain = length * step @ (slope[index] - length / 2 * matrix @ step) - (adversary.penalty(moved) - penalty)
            if gain >= -TOUCH * adversary.strength:
                break
        else:
            break
        # A weight that stopped at the end of its local model, short of the domain's, has further to go.
        settled, ended = np.zeros((2, len(w)), dtype=bool)
        ended[index] = ((moved[index] <= low + TOUCH) & (low > domain.low[index] + TOUCH)) | (
            (moved[index] >= high - TOUCH) & (high < domain.high[index])
        )
        w = domain.restore(np.where(moved <= domain.low + TOUCH, domain.low, moved))
        curved = np.abs(adversary.local_model(w, rising).curvature[index] - bend) > _CHANGED_CURVATURE * bend
        settled[index] = ~(ended[index] & (np.abs(step) > TOUCH)) & ~(curved & (np.abs(step) > _NEGLIGIBLE_STEP))
        if settled.all() and not ended.any():
            break
    return w


def _in_one_go(adversary: Adversary, model: Quadratic, w: np.ndarray) -> np.ndarray | None:
    """The maximizer where there is no penalty, or None if the QP solver does not find one."""
    domain, slope = adversary.domain, model.slope(w)
    if not np.isfinite(slope).all():
        return None
    slope = slope - w @ slope if adversary.normalized else slope
    matrix = model.curvature(np.arange(len(w)))
    step = _solve(matrix, slope, domain.low - w, domain.high - w, adversary.normalized)
    if step is None or not step @ (slope - matrix @ step / 2) > 0:
        return None
    moved = w + step
    return domain.restore(np.where(moved <= domain.low + TOUCH, domain.low, moved))


def _working_set(adversary: Adversary, w: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights that are free, with the most pressed of those on a bound or kink; and the multiplier of their sum."""
    always = np.ones(len(w), dtype=bool)
    up = np.where(w >= adversary.domain.high - TOUCH, -np.inf, slope - adversary.local_model(w, always).slope)
    down = np.where(w <= adversary.domain.low + TOUCH, np.inf, slope - adversary.local_model(w, ~always).slope)
    moving = up == down
    floor, ceiling = (down.min(), up.max()) if adversary.normalized else (0.0, 0.0)
    if not (np.isfinite(floor) and np.isfinite(ceiling)):
        return ~always, 0.0
    level = (floor + ceiling) / 2
    if adversary.normalized and moving.any():
        level = np.average(up[moving], weights=w[moving])
        floor = ceiling = level
    count = max(_ENTERING, int(moving.sum()))
    for pressure in (up - floor, ceiling - down):
        pressure[up == down] = 0.0
        entering = np.argsort(-pressure, kind="stable")[:count]
        moving[entering[pressure[entering] > 0]] = True
    return moving, float(level)


def _solve(
    matrix: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray, balanced: bool
) -> np.ndarray | None:
    """Maximize `slope @ s - s @ matrix @ s / 2` over `low <= s <= high`, with `sum(s) = 0` if balanced."""
    if not np.isfinite(matrix).all() or not slope.any():
        return None
    # The ridge makes the matrix definite. It shortens steps and leaves their fixed point alone.
    diagonal = matrix.diagonal()
    ridge = _RIDGE_OF_DIAGONAL * diagonal + _RIDGE_OF_SLOPE * np.abs(slope).max() / np.maximum(high - low, 1.0)
    unit = 1 / np.sqrt(diagonal + ridge)
    scaled = (matrix + np.diag(ridge)) * unit * unit[:, None]
    size = min(np.abs(slope * unit).max(), ((high - low) / unit).max())
    if not size > 0:
        return None
    linear, unit = -slope * unit / size, unit * size
    rows = (unit / unit.max())[None][: int(balanced)]
    if len(unit) >= _TRY_UNBOUNDED_FROM:
        step = _unbounded(scaled, linear, rows) * unit
        if ((low <= step) & (step <= high)).all():
            return step
    upper, lower = np.zeros((2, len(unit) + len(rows)))
    upper[: len(unit)], lower[: len(unit)] = high / unit, low / unit
    sense = np.zeros(len(upper), np.intc)
    sense[len(unit) :] = _EQUALITY
    for extra in _RETRY_RIDGES:
        try:
            step, _, flag, _ = daqp.solve(
                scaled + extra * np.eye(len(unit)) if extra else scaled, linear, rows, upper, lower, sense.copy(),
                primal_tol=1e-11, sing_tol=1e-14, eps_prox=0, iter_limit=100 + 20 * len(unit),
            )  # fmt: skip
        except (ValueError, RuntimeError, ArithmeticError):
            return None
        if flag > 0 and np.isfinite(step).all():
            return np.clip(step * unit, low, high)
    return None


def _unbounded(matrix: np.ndarray, linear: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The minimizer of `s @ matrix @ s / 2 + linear @ s` where `rows @ s = 0`; NaN if the matrix is not definite."""
    try:
        solved = cho_solve(cho_factor(matrix, check_finite=False), np.column_stack([-linear, *rows]))
    except LinAlgError:
        return np.full_like(linear, np.nan)
    free, normals = solved[:, 0], solved[:, 1:]
    return free - normals @ (rows @ free / (rows @ normals).diagonal())
