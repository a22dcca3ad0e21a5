"""The result of a run, and its JSON form."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

import torch

from torch_ct.problem.hashing import hash_tensors

FORMAT_VERSION = 1
_PRINTED_GROUPS = 12
_NEAR_FLOOR = 3  # times the gap that the allowances alone leave; a run stops within it when they are the cause
_ROUNDING = 1e-6  # of the objective; storing the parameters in float32 explains no wider gap
_FLOATS = ("lower", "upper")
_TABLES = ("weights", "losses", "violations")


class Status(StrEnum):
    """Why a run stopped, as a string. The bounds hold under every status, and `message` says what to do next.

    Attributes:
        RUNNING: The gap is not yet within the tolerance, and the run can go on.
        CERTIFIED: The gap is within the tolerance, and any constraints hold.
        STATIONARY: The problem is not convex. The model was trained, but there is no lower bound.
        BUDGET: `max_passes` or `max_seconds` ran out before the gap closed.
        PRECISION_LIMIT: The gap has stopped shrinking, most often because of rounding.
        INFEASIBLE: The constraints still fail at the largest multipliers.
        INTERRUPTED: Ctrl-C stopped the run, and the model holds the best point so far.

    Examples:
        >>> import torch_ct
        >>> torch_ct.Status.BUDGET == "budget"
        True
    """

    message: str

    def __new__(cls, value: str, message: str = "") -> "Status":
        member = str.__new__(cls, value)
        member._value_ = value
        member.message = message
        return member

    RUNNING = "running", "The gap is not yet within the tolerance. Call solve() or step() to train."
    CERTIFIED = "certified", "The training objective is within the gap of the best possible."
    STATIONARY = (
        "stationary",
        "The problem is not convex: the model was trained to a stationary point, but there is no lower bound. "
        "A certificate needs one trained layer and convex losses. Of a network, refit the last layer with refit_head.",
    )
    BUDGET = (
        "budget",
        "The budget ran out before the gap closed. Raise max_passes or max_seconds; a certifier can just solve again.",
    )
    PRECISION_LIMIT = (
        "precision_limit",
        "The bounds hold, but the gap has stopped shrinking. Store the parameters in a wider dtype, or raise tol, "
        "which is absolute, or rtol; if the dtype is not the cause, standardize the features, raise weight_decay "
        "or use a smooth loss.",
    )
    INFEASIBLE = (
        "infeasible",
        "The constraints still fail at the largest multipliers. The lower bound proves that a model that meets them, "
        "if there is one, has a regularized objective of at least `lower`. Loosen the bounds that are violated.",
    )
    INTERRUPTED = "interrupted", "The run was interrupted and the model holds the best point. A certifier can go on."


class Convexity(StrEnum):
    """What is known of the convexity that the lower bound rests on, as a string.

    Attributes:
        PROVED: It follows from the operations that the losses run.
        ASSUMED: No proof was found, and no evaluation contradicts it.
        REFUTED: An evaluation contradicts it, so there is no lower bound.

    Examples:
        >>> import torch, torch_ct
        >>> fit = torch_ct.fit_head(torch.eye(4), [0, 1, 0, 1], ["a", "a", "b", "b"])
        >>> fit.certificate.convexity is torch_ct.Convexity.PROVED
        True
    """

    PROVED = "proved"
    ASSUMED = "assumed"
    REFUTED = "refuted"


@dataclass(frozen=True, repr=False)
class Certificate:
    """Bounds on the training objective, with `lower <= optimum <= objective(model) <= upper`.

    A certificate is frozen, and prints as a short table.

    Attributes:
        lower: No parameters have a lower objective. It is -inf if convexity is refuted.
        upper: The objective of the parameters as they are stored, rounded up.
        weights: By group or constraint, the weights or multipliers under which no model has an objective below `lower`.
        losses: By group, the model's loss without offsets or weight decay.
        status: A `Status`, which says why the run stopped.
        convexity: A `Convexity`: whether the convexity that `lower` needs is proved, assumed or refuted.
        gradient_calls: The passes over the data with a backward pass. Computing curvature counts as one.
        value_calls: The passes without one.
        seconds: The time that the run took.
        violations: By constraint, how far it exceeds its bound, in its own units. Empty if there are no constraints.
        settings: The problem and the tolerance, in plain JSON values.
        parameter_hash: The SHA-256 of the parameters that `upper` covers.

    Examples:
        >>> import torch, torch_ct
        >>> fit = torch_ct.fit_head(torch.eye(4), [0, 1, 0, 1], ["a", "a", "b", "b"])
        >>> certificate = torch_ct.Certificate.from_json(fit.certificate.to_json())
        >>> certificate.certified, certificate.gap <= 1e-6, certificate.matches(fit.head)
        (True, True, True)
    """

    lower: float
    upper: float
    weights: Mapping[Hashable, float]
    losses: Mapping[Hashable, float]
    status: Status
    convexity: Convexity
    gradient_calls: int
    value_calls: int
    seconds: float
    violations: Mapping[Hashable, float] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    parameter_hash: str = ""

    @property
    def gap(self) -> float:
        """`upper - lower`: the most by which any parameters could lower the objective."""
        return self.upper - self.lower

    @property
    def certified(self) -> bool:
        """Whether the gap is within the tolerance, and any constraints hold."""
        return self.status is Status.CERTIFIED

    @property
    def message(self) -> str:
        """What to do next. It names violated constraints, and says so if the lower bound is conditional."""
        message = self._advice()
        if self.convexity is not Convexity.ASSUMED or self.upper == math.inf:
            return message
        obstacle = self.settings.get("unproved_operation")
        cause = "" if obstacle is None else f": the proof stopped at {obstacle}"
        if self.lower == -math.inf:
            return f"{message} There is no lower bound until convexity has been probed, as it is not proved{cause}."
        return f"{message} The lower bound is conditional on convexity, which is not proved{cause}."

    def _advice(self) -> str:
        """The status's message, or a more exact one where the settings show the cause."""
        settings = self.settings
        if self.status is Status.INFEASIBLE:
            return self._infeasible_message()
        if self.status is Status.STATIONARY and "strong_convexity" in settings:
            return "There is no lower bound: f is less convex in x than strong_convexity says, or is not concave in y."
        if self.status is Status.STATIONARY:
            return self._stationary_message()
        if self.status is Status.PRECISION_LIMIT and self.upper == math.inf:
            return "There is no upper bound: the losses overflow as you run them, in half precision or under autocast."
        floor = 2 * settings.get("relative_error", 0.0) * abs(self.upper)  # each bound gives the allowance away
        floor += settings.get("rounding_charge", 0.0)
        if self.status is Status.PRECISION_LIMIT and self.gap <= _NEAR_FLOOR * floor < math.inf:
            return (
                "The bounds hold, but rounding keeps them apart, as it does in half precision, under autocast, or "
                f"where large terms cancel. Raise tol to {_NEAR_FLOOR * floor:.0e}, or compute in a wider dtype."
            )
        return self._stalled_message() if self.status is Status.PRECISION_LIMIT else self.status.message

    def _stationary_message(self) -> str:
        message = self.status.message
        if obstacle := self.settings.get("unproved_operation"):
            message += f" The proof of convexity stopped at {obstacle}."
        if from_below := [repr(name[1:]) for name in self.violations if isinstance(name, str) and name[:1] == "-"]:
            message += f" A bound from below, as on {', '.join(from_below[:3])}, needs a closure that is concave."
        return message

    def _stalled_message(self) -> str:
        if (kink := self.settings.get("unhandled_kink")) and self.gap > _ROUNDING * abs(self.upper):
            return (
                f"The bounds hold, but the gap has stopped shrinking, probably at the kink of {kink}: only kinks of "
                "affine terms are solved exactly. Write it as a sum of those, as (r.abs() - e).relu() is "
                "(r - e).relu() + (-r - e).relu(), or use a smooth loss."
            )
        message = self.status.message
        if 0 < self.gap < math.inf:
            message += f" A tol of {_NEAR_FLOOR * self.gap:.0e} is within reach."
        if self.settings.get("loss") == "custom":
            message += " If your loss has a kink, pass its name: loss='mae' for L1Loss, 'hinge' or 'quantile'."
        return message

    def _infeasible_message(self) -> str:
        allowed = self.settings.get("feasibility_tol", 0.0)
        failed = ", ".join(f"{name!r} by {amount:.3g}" for name, amount in self.violations.items() if amount > allowed)
        return f"{self.status.message} Violated: {failed}."

    def matches(self, model: torch.nn.Module | torch.Tensor) -> bool:
        """Whether these are, bit for bit, the parameters that `upper` covers.

        Args:
            model: A module, whose trainable parameters count, or the `x` of a `SaddleResult`.
        """
        tensors = [model] if isinstance(model, torch.Tensor) else [p for p in model.parameters() if p.requires_grad]
        return hash_tensors(tensors) == self.parameter_hash

    def to_json(self) -> str:
        """The certificate as versioned, strict JSON.

        Infinite bounds are strings, and tables are lists of pairs, so that labels keep their type. A label that JSON
        cannot hold is written as its text.
        """
        record = {item.name: getattr(self, item.name) for item in fields(self)}
        record |= {name: _json_float(record[name]) for name in _FLOATS}
        record |= {name: [[key, _json_float(value)] for key, value in record[name].items()] for name in _TABLES}
        return json.dumps({"format_version": FORMAT_VERSION, **record}, allow_nan=False, default=str)

    @classmethod
    def from_json(cls, text: str) -> "Certificate":
        """Read a certificate.

        Args:
            text: What `to_json` wrote, in this or any earlier release.
        """
        record = json.loads(text)
        version = record.pop("format_version", None) if isinstance(record, dict) else None
        if version != FORMAT_VERSION:
            raise ValueError(f"certificate has format_version {version!r}; this torch_ct reads {FORMAT_VERSION}")
        expected = {item.name for item in fields(cls)}
        if set(record) != expected:
            raise ValueError(f"certificate has missing or unknown fields: {sorted(expected ^ set(record))}")
        record |= {name: float(record[name]) for name in _FLOATS}
        record |= {name: {_label(key): float(value) for key, value in record[name]} for name in _TABLES}
        return cls(**record | {"status": Status(record["status"]), "convexity": Convexity(record["convexity"])})

    def __repr__(self) -> str:
        lines = [
            f"Certificate: {self.status} (convexity {self.convexity})",
            f"  lower {self.lower:.10g}   upper {self.upper:.10g}   gap {self.gap:.2e}",
            f"  {self.gradient_calls} gradient calls, {self.value_calls} value calls, {self.seconds:.2f} s",
        ]
        names = list(self.losses)
        if len(names) > _PRINTED_GROUPS:
            names = sorted(names, key=lambda name: -self.weights.get(name, math.inf))[:_PRINTED_GROUPS]
        if names:
            labels = [str(name) if str(name).isprintable() else repr(name) for name in names]
            width = max(map(len, labels))
            lines.append(f"  {'':{width}}  {'loss':>12}  {'weight':>10}" + "   violation" * bool(self.violations))
            for name, label in zip(names, labels, strict=True):
                row = f"  {label:{width}}  {self.losses[name]:12.6g}"
                row += f"  {self.weights[name]:10.4g}" if name in self.weights else ""
                lines.append(row + (f"  {self.violations[name]:10.3g}" if name in self.violations else ""))
        if len(self.losses) > len(names):
            lines.append(f"  and {len(self.losses) - len(names)} more with smaller weights")
        if changes := [name for name in ("bias_shift", "cell_weights") if name in self.settings]:
            lines.append(f"  The losses are those under {' and '.join(changes)} in the settings.")
        return "\n".join(
            lines if self.certified and self.convexity is Convexity.PROVED else [*lines, f"  {self.message}"]
        )


def _json_float(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def _label(key: Any) -> Hashable:
    return tuple(map(_label, key)) if isinstance(key, list) else key
