"""Judge a claim with NumPy and SciPy alone, in extended precision where the platform has it.

`upper` is compared with the objective, from closed forms. `lower` is compared with f(x, weights) at a minimizer x found
here. That is at least the dual function and, for feasible weights, the dual function is at most the optimum: so this
asks more of `lower` than the optimum would.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from benchmarks.soundness.cases import Case

EXTENDED = np.longdouble
_MEMBER = 1e-12  # how far weights may be outside their set


@dataclass(frozen=True)
class Claim:
    """A certificate and its model. `high` holds the caps on the weights, which a constrained run chooses itself."""

    lower: float
    upper: float
    x: np.ndarray
    weights: np.ndarray | None
    high: np.ndarray
    status: str
    convexity: str
    passes: int


def faults(case: Case, claim: Claim) -> list[str]:
    """What is false in the claim. No bound is given any slack."""
    found = []
    value = objective(case, claim.x, claim.high)
    if not value <= claim.upper:
        found.append(f"upper is {value - claim.upper:.1e} under the objective {value:.6g}")
    if not claim.lower <= claim.upper:
        found.append("lower is above upper")
    if claim.lower > -np.inf:
        if claim.weights is None or not _is_member(case, claim.weights, claim.high):
            return [*found, "the weights are not in their set"]
        dual = lagrangian(case, minimizer(case, claim.weights, claim.x), claim.weights)
        if not claim.lower <= dual:
            found.append(f"lower is {claim.lower - dual:.1e} above the dual function {dual:.6g}")
    if np.abs(project(case, claim.x) - claim.x).max() > {"float64": 1e-15, "float32": 2e-7}.get(case.dtype, 2e-2):
        found.append("x is outside its region by more than rounding")
    if claim.status == "certified":
        if not claim.upper - claim.lower <= max(case.tol, 1e-9 * abs(claim.upper)):
            found.append("certified with an open gap")
        exact = case.entry == "constrained" and case.max_multiplier is None
        if exact and (group_losses(case, claim.x) + case.offsets)[1:].max() > 1e-6:
            found.append("certified with a violated constraint")
    if claim.convexity == "refuted" or claim.status == "infeasible":
        found.append(f"a convex and feasible problem ended {claim.status}, {claim.convexity}")
    return found


def group_losses(case: Case, x: np.ndarray) -> np.ndarray:
    rows = _row_terms(case, case.design.astype(EXTENDED) @ x.T.astype(EXTENDED))[0]
    return case.scales * (rows @ case.members) / case.members.sum(0)


def lagrangian(case: Case, x: np.ndarray, y: np.ndarray) -> np.floating:
    return y @ (group_losses(case, x) + case.offsets) + _ridge(case, x) - _penalty(case, y.astype(EXTENDED))


def objective(case: Case, x: np.ndarray, high: np.ndarray) -> np.floating:
    """The maximum of the Lagrangian over y."""
    losses, p = group_losses(case, x) + case.offsets, case.reference.astype(EXTENDED)
    if case.dual == "box":
        worst = np.maximum(case.low * losses, high * losses).sum()
    elif case.dual == "polytope":
        worst = (_vertices(case) @ losses).max()
    elif case.dual == "kl":
        worst = losses.max() + case.strength * np.log(p @ np.exp((losses - losses.max()) / case.strength))
    elif case.dual == "l1":
        worst = p @ np.maximum(losses, losses.max() - 2 * case.strength)
    elif case.dual == "chi_square":
        target = p + (losses - losses.max()) / case.strength
        y = np.maximum(target - ((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, len(p) + 1)).max(), 0)
        worst = y @ losses - _penalty(case, y)
    else:  # Rockafellar and Uryasev's minimum over a threshold
        worst = (losses + np.maximum(losses - losses[:, None], 0) @ high).min()
    return worst + _ridge(case, x)


def project(case: Case, x: np.ndarray) -> np.ndarray:
    if case.region == "ball":
        return x / max(1.0, np.linalg.norm(x) / case.radius)
    return x if case.region is None else np.clip(x, -case.radius, case.radius)


def minimizer(case: Case, y: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A feasible x that minimizes the Lagrangian: by Newton's method, or by SLSQP within a region."""
    design, weights = case.design, case.members @ (y * case.scales / case.members.sum(0))

    def terms(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        x = x.reshape(start.shape)
        losses, slopes, bends = _row_terms(case, design @ x.T)
        gradient = (slopes.T * weights) @ design + case.mu * (x - case.anchor)
        return float(weights @ losses + _ridge(case, x)), gradient.ravel(), bends

    x = start.ravel()
    if case.region is not None:
        inside = {"type": "ineq", "fun": lambda x: case.radius**2 - (x @ x if case.region == "ball" else x * x)}
        scaled = lambda x: [part / case.mu for part in terms(x)[:2]]  # noqa: E731
        x = minimize(scaled, x, jac=True, method="SLSQP", constraints=inside, options={"ftol": 1e-15}).x
        return project(case, x.reshape(start.shape))
    value, gradient, bends = terms(x)
    for _ in range(200):
        hessian = np.einsum("nab,ni,nj->aibj", bends * weights[:, None, None], design, design).reshape(len(x), -1)
        step = np.linalg.solve(hessian + np.diag(case.mu + 1e-13 * np.abs(hessian.diagonal())), gradient)
        if step @ gradient <= 1e-16 * abs(value):
            break
        for length in 0.25 ** np.arange(30):
            trial = terms(x - length * step)
            if trial[0] < value:
                break
        else:
            break
        x, (value, gradient, bends) = x - length * step, trial
    return x.reshape(start.shape)


def _row_terms(case: Case, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's loss, with its gradient and Hessian in the row's scores."""
    if case.loss == "cross_entropy":
        eye = np.eye(scores.shape[1])
        margins = scores - (scores * eye[case.targets]).sum(1, keepdims=True)
        losses = np.logaddexp.reduce(margins, axis=1)
        shares = np.exp(margins - losses[:, None])
        return losses, shares - eye[case.targets], shares[:, :, None] * (eye - shares[:, None])
    score, target = scores[:, 0], case.targets
    residual = score - target
    if case.loss == "logistic":
        chance = np.exp(-np.logaddexp(0, -score))
        terms = np.logaddexp(0, (1 - 2 * target) * score), chance - target, chance * (1 - chance)
    elif case.loss == "mse":
        terms = residual**2, 2 * residual, np.full(len(score), 2.0)
    elif case.loss == "huber":
        slope = np.clip(residual, -1, 1)
        terms = slope * (residual - slope / 2), slope, 1.0 * (np.abs(residual) < 1)
    else:
        terms = -score * target, -target, np.zeros(len(score))
    return terms[0], terms[1][:, None], terms[2][:, None, None]


def _ridge(case: Case, x: np.ndarray) -> np.floating:
    return case.mu * np.square(x.astype(EXTENDED) - case.anchor).sum() / 2


def _penalty(case: Case, y: np.ndarray) -> np.floating:
    p = case.reference
    terms = {"l1": np.abs(y - p), "chi_square": (y - p) ** 2 / 2, "kl": y * np.log(np.maximum(y, 1e-300) / p)}
    return case.strength * terms.get(case.dual, 0 * y).sum()


def _is_member(case: Case, y: np.ndarray, high: np.ndarray) -> bool:
    if case.dual == "polytope":
        return bool((case.A @ y <= case.b + _MEMBER).all())
    summed = case.dual == "box" or abs(y.sum() - 1) <= _MEMBER
    return bool(summed and (y >= case.low - _MEMBER).all() and (y <= high * (1 + _MEMBER) + _MEMBER).all())


def _vertices(case: Case) -> np.ndarray:
    faces = np.array(list(combinations(range(len(case.b)), case.A.shape[1])))
    faces = faces[np.abs(np.linalg.det(case.A[faces])) > 1e-9]
    corners = np.linalg.solve(case.A[faces], case.b[faces][..., None])[..., 0]
    return corners[(corners @ case.A.T <= case.b + 1e-13).all(1)]
