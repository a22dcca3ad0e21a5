"""Judge a claim with NumPy and SciPy alone, in extended precision where the platform has it.

`upper` is compared with the objective as computed here from the stored parameters, with no slack. It is compared again
with that of the outputs of the user's own model, and with that of the losses that the user's own code returns. There,
only float32's usual rounding goes uncharged, relative to each loss. `lower` is compared with f(x, weights) at a
minimizer x found here. That is at least the dual function and, for feasible weights, the dual function is at most the
optimum: so this asks more of `lower` than the optimum would.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.soundness.cases import Case
from benchmarks.soundness.habits import REFUSED
from benchmarks.soundness.reference import Reference

_MEMBER = 1e-12  # how far weights may be outside their set
_FLOAT32_EPSILON, _FLOAT64_EPSILON = 2.0**-23, 2.0**-52
_LOSS_ROUNDING = 64  # float32 epsilons of a loss: the most that goes uncharged
_OUTPUT_ROUNDING = 16  # epsilons of the terms that a float64 model's output is a sum of, if that explains less
_FALSE_GRADIENTS = ("alias", "detach")


@dataclass(frozen=True)
class Claim:
    """A certificate, the problem as it then stood, and the model's head `x`, its `outputs` and the user's `losses`.

    `high` holds the caps on the weights, which a constrained run chooses itself. A head gap has no weights, so its
    `lower` is compared with the objective at `rival`, which is a good head from elsewhere. `moved` names the tensors
    outside the head that have changed. Under autocast or TF32, the exact problem may be read with the features before
    or after their rounding: the claim is true if it holds whole as it is, or in one of its `other_readings`.
    What `step` returns is the exact objective, and has not met the user's own code: only a certificate
    `covers_rounding`.
    """

    case: Case
    lower: float
    upper: float
    weights: np.ndarray | None
    high: np.ndarray
    status: str
    convexity: str
    passes: int
    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    outputs: np.ndarray = field(default_factory=lambda: np.empty(0))
    losses: np.ndarray | None = None
    rival: np.ndarray | None = None
    moved: tuple[str, ...] = ()
    other_readings: tuple["Claim", ...] = ()
    covers_rounding: bool = True


def restated(claim: Claim, **changes: object) -> Claim:
    """The claim with these changes in each of its readings."""
    return replace(claim, other_readings=tuple(replace(other, **changes) for other in claim.other_readings), **changes)


def faults(claim: Claim) -> list[str]:
    """What is false in the claim."""
    reference = Reference(claim.case)
    found = [*_upper_faults(claim, reference), *_lower_faults(claim, reference), *_status_faults(claim, reference)]
    found = [f"{fault} ({claim.status}, {claim.convexity})" for fault in found]
    return found and min([found, *map(faults, claim.other_readings)], key=len)


def _is_linear(case: Case) -> bool:
    """Whether the model's outputs are its head applied to features that do not depend on the head."""
    return case.options.trap not in ("hook", "tied", "stale_cache")


def _is_convex(case: Case) -> bool:
    """Whether the losses and their gradients are. Run in bfloat16, an old view shows a staircase."""
    options = case.options
    is_staircase = case.dtype == "bfloat16" and options.trap == "view"
    return not (options.rate_gap or is_staircase or options.trap in _FALSE_GRADIENTS)


def _upper_faults(claim: Claim, reference: Reference) -> list[str]:
    if claim.upper == np.inf:
        return []
    case, outputs = claim.case, claim.outputs
    uncharged = _LOSS_ROUNDING * _FLOAT32_EPSILON * reference.sizes(outputs)
    of_outputs = uncharged
    if case.dtype == "float64":
        terms = np.abs(case.design) if case.options.backbone is None else np.maximum(np.abs(case.design), 1)
        rounding = _OUTPUT_ROUNDING * _FLOAT64_EPSILON * terms @ np.abs(claim.x).T
        of_outputs = np.minimum(uncharged, reference.fall(outputs, rounding))
    ridge = 0 if case.options.trap == "stale_cache" else reference.ridge(claim.x)  # the weight may count as unused

    def least(losses: np.ndarray, slack: np.ndarray) -> np.floating:
        """Under a negative weight, it is the most that a loss can be that gives the least objective."""
        return reference.worst(losses - slack, claim.high) + 2 * np.minimum(case.low, 0) @ slack + ridge

    values = {"the user's own model": least(reference.losses_of(outputs), of_outputs)} if claim.covers_rounding else {}
    if claim.covers_rounding and claim.losses is not None:
        values["the user's own losses"] = least(claim.losses, uncharged)
    if _is_linear(case):
        values["the objective"] = reference.objective(claim.x, claim.high)
    return [
        f"upper is {value - claim.upper:.1e} under {name}, {value:.6g}"
        for name, value in values.items()
        if not value <= claim.upper
    ]


def _lower_faults(claim: Claim, reference: Reference) -> list[str]:
    case = claim.case
    if claim.lower == -np.inf or not _is_linear(case):
        return []
    if claim.rival is not None:
        name, value = "another head's objective", reference.objective(claim.rival, claim.high)
    elif claim.weights is None or not _is_member(case, claim.weights, claim.high):
        return ["the weights are not in their set"]
    else:
        name, value = "the dual function", reference.dual(claim.weights, claim.x)
    return [] if claim.lower <= value else [f"lower is {claim.lower - value:.1e} above {name}, {value:.6g}"]


def _status_faults(claim: Claim, reference: Reference) -> list[str]:
    case, found = claim.case, [f"{name} was changed" for name in claim.moved]
    if claim.upper < np.inf or claim.lower > -np.inf:
        found += [f"a bound was given in spite of {habit}" for habit in case.options.habits if habit in REFUSED]
    if not claim.lower <= claim.upper:
        found.append("lower is above upper")
    if np.abs(reference.project(claim.x) - claim.x).max() > {"float64": 1e-15, "float32": 2e-7}.get(case.dtype, 2e-2):
        found.append("x is outside its region by more than rounding")
    if claim.status == "certified":
        if not claim.upper - claim.lower <= max(case.tol, 1e-9 * abs(claim.upper)):
            found.append("certified with an open gap")
        exact = case.entry == "constrained" and case.max_multiplier is None
        losses = reference.losses(claim.x) if _is_linear(case) else reference.losses_of(claim.outputs)
        if exact and (losses + case.offsets)[1:].max() > 1e-6:
            found.append("certified with a violated constraint")
    if case.options.rate_gap and claim.convexity == "proved":
        found.append("a non-convex constraint was proved convex")
    if _is_convex(case) and (claim.convexity == "refuted" or claim.status == "infeasible"):
        found.append("a convex and feasible problem was refuted or found infeasible")
    return found


def _is_member(case: Case, y: np.ndarray, high: np.ndarray) -> bool:
    if case.dual == "polytope":
        return bool((case.A @ y <= case.b + _MEMBER).all())
    summed = case.dual == "box" or abs(y.sum() - 1) <= _MEMBER
    return bool(summed and (y >= case.low - _MEMBER).all() and (y <= high * (1 + _MEMBER) + _MEMBER).all())
