"""A case's objective and dual function, from closed forms and Newton's method. It shares nothing with the package."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from benchmarks.soundness.cases import KINKED, Case

EXTENDED = np.longdouble
_RESTARTS = 6  # of the search for a low point, where the Lagrangian is not convex
_WIDTHS = 10.0 ** -np.arange(0, 11)  # to which kinks are rounded in turn, relative to the outputs
_LEAST_BIAS_DECAY = 1e-8  # the documented default where there is no other ridge


class Reference:
    """Methods take a head x on the raw features. Inside, it is a head u on the columns that the ridge applies to."""

    def __init__(self, case: Case) -> None:
        self.case, options, width = case, case.options, case.features.shape[1]
        weights = np.ones(len(case.members)) if options.sample_weight is None else options.sample_weight
        if options.class_weight is not None:
            weights = weights.astype(EXTENDED) * options.class_weight[case.targets]
        members = case.members * weights.astype(EXTENDED)[:, None]
        self.shift, self.scale = _scaling(case)
        columns = (case.features.astype(EXTENDED) - self.shift) / self.scale
        self.design = np.column_stack([columns, case.design[:, width:]])
        self.anchor = self._inner(case.anchor)
        self.strengths = np.full(case.anchor.shape, case.mu)
        self.strengths[:, width:] = options.bias_decay or case.mu or _LEAST_BIAS_DECAY
        self.l1 = options.l1 * (np.arange(case.anchor.shape[1]) < width)
        self.shares = members / members.sum(0) * case.scales  # rows x groups
        self.rate_shares = np.zeros_like(self.shares)
        if options.rate_gap:
            self.rate_shares[:, -1] = self.shares[:, -1] - self.shares[:, 0] * (case.scales[-1] / case.scales[0])
            self.shares[:, -1] = 0
        self.mean_shares = np.zeros_like(self.shares)  # of the first output itself
        if options.band:
            self.mean_shares[:, -2:], self.shares[:, -2:] = self.shares[:, -2:] * [1, -1], 0
        self.offsets = case.offsets + options.adjustment / np.sqrt(case.members.sum(0).astype(EXTENDED))

    def losses(self, x: np.ndarray) -> np.ndarray:
        return self.losses_of(self.design @ self._inner(x).T)

    def losses_of(self, outputs: np.ndarray) -> np.ndarray:
        outputs = outputs.astype(EXTENDED)
        losses = _row_terms(self.case, outputs)[0] @ self.shares + outputs[:, 0] @ self.mean_shares
        if self.case.options.rate_gap:
            losses += _miss_rates(self.case, outputs)[0] @ self.rate_shares
        return losses

    def sizes(self, outputs: np.ndarray) -> np.ndarray:
        """Each group's loss, were all its terms positive."""
        sizes = np.abs(_row_terms(self.case, outputs)[0]) @ self.shares + np.abs(outputs[:, 0]) @ np.abs(
            self.mean_shares
        )
        if self.case.options.rate_gap:
            sizes += _miss_rates(self.case, outputs)[0] @ np.abs(self.rate_shares)
        return sizes

    def fall(self, outputs: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """The most that each group's loss can fall at outputs within `rounding` of these."""
        slopes = _row_terms(self.case, outputs)[1]
        of_rates = rounding[:, 0] / 4 @ np.abs(self.rate_shares)  # a sigmoid's slope is at most 1/4
        return (np.abs(slopes) * rounding).sum(1) @ self.shares + of_rates + rounding[:, 0] @ np.abs(self.mean_shares)

    def ridge(self, x: np.ndarray) -> np.floating:
        return self._ridge(self._inner(x))

    def objective(self, x: np.ndarray, high: np.ndarray) -> np.floating:
        return self.worst(self.losses(x), high) + self.ridge(x)

    def worst(self, losses: np.ndarray, high: np.ndarray) -> np.floating:
        """The maximum over y of the weighted losses, less the penalty."""
        case, losses, p = self.case, losses + self.offsets, self.case.reference.astype(EXTENDED)
        if case.dual == "box":
            return np.maximum(case.low * losses, high * losses).sum()
        if case.dual == "polytope":
            return (_vertices(case) @ losses).max()
        if case.dual == "kl":
            return losses.max() + case.strength * np.log(p @ np.exp((losses - losses.max()) / case.strength))
        if case.dual == "l1":
            return p @ np.maximum(losses, losses.max() - 2 * case.strength)
        if case.dual == "chi_square":
            target = p + (losses - losses.max()) / case.strength
            y = np.maximum(target - ((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, len(p) + 1)).max(), 0)
            return y @ losses - _penalty(case, y)
        return (losses + np.maximum(losses - losses[:, None], 0) @ high).min()  # Rockafellar and Uryasev's threshold

    def dual(self, y: np.ndarray, start: np.ndarray) -> np.floating:
        """The Lagrangian at the lowest feasible point that a search from `start` finds."""
        lagrangian, u = _Lagrangian(self, y), self._inner(start).astype(float)
        if self.case.region is not None:
            points = [self.project(lagrangian.within_region(u))]
        elif self.case.options.rate_gap:
            rng, size = np.random.default_rng(0), 1 / np.maximum(np.abs(self.case.design).max(0), 1)
            restarts = (3.0**power * size * rng.normal(size=u.shape) for power in range(_RESTARTS))
            points = [lagrangian.descend(point) for point in (u, *restarts)]
        elif self.case.loss in KINKED or self.case.options.l1:
            points = [u]
            for lagrangian.width in _WIDTHS:
                points.append(lagrangian.newton(points[-1]))
        else:
            points = [lagrangian.newton(u)]
        constant = y @ self.offsets - _penalty(self.case, y.astype(EXTENDED))
        return constant + min(y @ self.losses_of(self.design @ u.T) + self._ridge(u) for u in points)

    def project(self, x: np.ndarray) -> np.ndarray:
        if self.case.region == "ball":
            return x / max(1.0, np.linalg.norm(x) / self.case.radius)
        return x if self.case.region is None else np.clip(x, -self.case.radius, self.case.radius)

    def _inner(self, x: np.ndarray) -> np.ndarray:
        weight, bias = np.split(x.astype(EXTENDED), [len(self.scale)], axis=1)
        return np.column_stack([weight * self.scale, bias + (weight @ self.shift)[:, None]])

    def _ridge(self, u: np.ndarray) -> np.floating:
        return (self.strengths * np.square(u - self.anchor)).sum() / 2 + (self.l1 * np.abs(u)).sum()


class _Lagrangian:
    """The weighted losses plus the ridge, in float64, and three ways to minimize them.

    Kinks are rounded to a `width`. That only guides the search: each point that it finds is then judged exactly.
    """

    def __init__(self, reference: Reference, y: np.ndarray) -> None:
        self.case, self.strengths = reference.case, reference.strengths
        self.design, self.anchor = reference.design.astype(float), reference.anchor.astype(float)
        self.weights, self.rate_weights = (
            (reference.shares @ y).astype(float),
            (reference.rate_shares @ y).astype(float),
        )
        self.mean_weights, self.l1, self.width = (reference.mean_shares @ y).astype(float), reference.l1, 0.0
        self.output_size = max(1.0, float(np.abs(self.case.targets).max()))
        self.weight_sizes = self.output_size / np.abs(self.design).max(0).clip(1e-3)

    def _l1_terms(self, u: np.ndarray) -> list[np.ndarray]:
        """Each weight's penalty, with its slope and its bend."""
        return [self.l1 * part for part in _size(u.reshape(self.anchor.shape), self.width * self.weight_sizes)]

    def terms(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        u = u.reshape(self.anchor.shape)
        scores, pull = self.design @ u.T, self.strengths * (u - self.anchor)
        losses, slopes, bends = _row_terms(self.case, scores, self.width * self.output_size)
        value, slopes = self.weights @ losses + (pull * (u - self.anchor)).sum() / 2, slopes.T * self.weights
        if self.case.options.rate_gap:
            rates, rate_slopes = _miss_rates(self.case, scores)
            value, slopes = value + self.rate_weights @ rates, slopes + self.rate_weights * rate_slopes
        if self.case.options.band:
            value += self.mean_weights @ scores[:, 0]
            slopes[0] += self.mean_weights
        if self.case.options.l1:
            penalties, pushes, _ = self._l1_terms(u)
            value, pull = value + penalties.sum(), pull + pushes
        return float(value), (slopes @ self.design + pull).ravel(), bends

    def descend(self, start: np.ndarray, **options: object) -> np.ndarray:
        def scaled(u: np.ndarray) -> list:
            return [part / self.case.mu for part in self.terms(u)[:2]]

        return minimize(scaled, start.ravel(), jac=True, **({"method": "L-BFGS-B"} | options)).x.reshape(start.shape)

    def within_region(self, start: np.ndarray) -> np.ndarray:
        case = self.case
        inside = {"type": "ineq", "fun": lambda u: case.radius**2 - (u @ u if case.region == "ball" else u * u)}
        return self.descend(start, method="SLSQP", constraints=inside, options={"ftol": 1e-15})

    def newton(self, start: np.ndarray) -> np.ndarray:
        u, design = start.ravel(), self.design
        value, gradient, bends = self.terms(u)
        for _ in range(200):
            rows = np.einsum("nab,ni->naib", bends * self.weights[:, None, None], design)
            hessian = np.tensordot(rows, design, (0, 0)).reshape(len(u), -1)
            damping = self.strengths.ravel() + 1e-13 * np.abs(hessian.diagonal())
            damping += self._l1_terms(u)[2].ravel() if self.case.options.l1 else 0
            step = np.linalg.solve(hessian + np.diag(damping), gradient)
            if step @ gradient <= 1e-16 * abs(value):
                break
            for length in 0.25 ** np.arange(30):
                trial = self.terms(u - length * step)
                if trial[0] < value:
                    break
            else:
                break
            u, (value, gradient, bends) = u - length * step, trial
        return u.reshape(start.shape)


def _scaling(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """What is subtracted from each column, and what it is then divided by."""
    features, options = case.features.astype(EXTENDED), case.options
    zeros = np.zeros(features.shape[1], EXTENDED)
    if not options.standardize:
        return (zeros, zeros + 1) if case.scaling is None else (zeros + case.scaling[0], zeros + case.scaling[1])
    varies = np.ptp(features, axis=0) > 0
    mean = np.where(varies, features.mean(0), features[0])
    is_centred = case.bias and "sparse" not in options.storage
    return mean if is_centred else zeros, np.where(varies, np.sqrt(np.square(features - mean).mean(0)), 1)


def _miss_rates(case: Case, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's smooth error, and its slope."""
    sign = 1 - 2 * case.targets
    rates = np.exp(-np.logaddexp(0, -sign * scores[:, 0]))
    return rates, sign * rates * (1 - rates)


def _size(values: np.ndarray, width: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The absolute value, with its slope and its bend. Given a `width`, it is rounded to a hyperbola."""
    if not np.any(width):
        return np.abs(values), np.sign(values), np.zeros_like(values)
    size = np.hypot(values, width)
    return size, values / size, np.square(width / size) / size


def _row_terms(case: Case, scores: np.ndarray, width: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's loss, with its gradient and Hessian in the row's scores. A kink is rounded to `width`."""
    smoothing = case.options.label_smoothing
    if case.loss == "cross_entropy":
        eye = np.eye(scores.shape[1], dtype=scores.dtype)
        weights = np.ones(len(eye), eye.dtype) * (1 if case.options.class_weight is None else case.options.class_weight)
        # The smoothing is weighed by each class's weight, and the whole row, later, by that of its own class.
        soft = (1 - smoothing) * eye[case.targets] + smoothing * weights / weights[case.targets, None] / len(eye)
        margins, mass = scores - scores.max(1, keepdims=True), soft.sum(1, keepdims=True)
        surprises = np.logaddexp.reduce(margins, axis=1, keepdims=True) - margins
        shares = np.exp(-surprises)
        return (soft * surprises).sum(1), mass * shares - soft, (mass * shares)[:, :, None] * (eye - shares[:, None])
    score, target = scores[:, 0], case.targets
    residual = score - target
    if case.loss == "logistic":
        chance, soft = np.exp(-np.logaddexp(0, -score)), target + smoothing * (0.5 - target)
        losses = soft * np.logaddexp(0, -score) + (1 - soft) * np.logaddexp(0, score)
        terms = losses, chance - soft, chance * (1 - chance)
    elif case.loss == "mse":
        terms = residual**2, 2 * residual, np.full(len(score), 2.0)
    elif case.loss == "huber":
        slope = np.clip(residual, -1, 1)
        terms = slope * (residual - slope / 2), slope, 1.0 * (np.abs(residual) < 1)
    elif case.loss in KINKED:  # each is tilt * miss + steepness * |miss|
        sign = 2 * target - 1 if case.loss == "hinge" else 1
        miss = 1 - sign * score if case.loss == "hinge" else -residual
        tilt, steepness = {"hinge": (0.5, 0.5), "mae": (0, 1)}.get(case.loss) or (case.options.quantile - 0.5, 0.5)
        size, slope, bend = _size(miss, width)
        terms = tilt * miss + steepness * size, -sign * (tilt + steepness * slope), steepness * bend
    else:
        terms = -score * target, -target, np.zeros(len(score))
    return terms[0], terms[1][:, None], terms[2][:, None, None]


def _penalty(case: Case, y: np.ndarray) -> np.floating:
    p = case.reference
    terms = {"l1": np.abs(y - p), "chi_square": (y - p) ** 2 / 2, "kl": y * np.log(np.maximum(y, 1e-300) / p)}
    return case.strength * terms.get(case.dual, 0 * y).sum()


def _vertices(case: Case) -> np.ndarray:
    faces = np.array(list(combinations(range(len(case.b)), case.A.shape[1])))
    faces = faces[np.abs(np.linalg.det(case.A[faces])) > 1e-9]
    corners = np.linalg.solve(case.A[faces], case.b[faces][..., None])[..., 0]
    return corners[(corners @ case.A.T <= case.b + 1e-13).all(1)]
