"""Check the user's `method` and `method_options`, and build that method."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_ct.dual.centres import CENTRES, DEFAULT_CENTRE
from torch_ct.methods.auto import Auto
from torch_ct.methods.interior.method import Interior
from torch_ct.methods.method import Method
from torch_ct.methods.paper.localizer import MAX_DIMENSION, Localizer
from torch_ct.methods.paper.transport import VARIANTS, Transport
from torch_ct.methods.paper.two_point import INNER_SOLVERS, TwoPoint
from torch_ct.problem.problem import Problem
from torch_ct.problem.tolerance import Tolerance, number
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.oracle import Oracle
from torch_ct.proof.weighted import WeightedOracle

_DEFAULTS: dict[str, dict[str, Any]] = {
    "auto": {},
    "transport": {"variant": "practical", "block_length": None, "centre": DEFAULT_CENTRE},
    "two_point": {"coupling": 1.0, "inner": "closed_form"},
}
_CHOICES = {"variant": VARIANTS, "centre": CENTRES, "inner": INNER_SOLVERS}


@dataclass(frozen=True)
class MethodChoice:
    """The user's choice of a method, with its checked options."""

    name: str
    options: dict[str, Any]
    smoothness: float | None

    @classmethod
    def parse(cls, name: str, options: Mapping[str, Any] | None, smoothness: float | None) -> "MethodChoice":
        if not isinstance(name, str) or name not in _DEFAULTS:
            raise ValueError(f"method must be one of {list(_DEFAULTS)}, not {name!r}")
        chosen = _DEFAULTS[name] | dict(options or {})
        for key, value in chosen.items():
            if key not in _DEFAULTS[name]:
                raise ValueError(f"method_options has {key!r}, but method={name!r} takes {list(_DEFAULTS[name])}")
            if key in _CHOICES and value not in _CHOICES[key]:
                raise ValueError(f"method_options[{key!r}] must be one of {list(_CHOICES[key])}, not {value!r}")
        if chosen.get("block_length") is not None:
            chosen["block_length"] = operator.index(chosen["block_length"])
            number(chosen["block_length"], "block_length")
        if "coupling" in chosen:
            chosen["coupling"] = number(chosen["coupling"], "coupling")
        return cls(name, chosen, None if smoothness is None else number(smoothness, "smoothness"))

    def require_auto(self, option: str) -> None:
        """Refuse the paper's methods for an option that only the interior-point method can serve."""
        if self.name != "auto":
            raise ValueError(f"{option} is not supported with method={self.name!r}, which needs a smooth objective")

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot solve. A general f is taken at the user's word."""
        if problem.l1 is not None:
            self.require_auto("l1=")
            if not problem.proved_convex:
                raise ValueError(
                    "l1= needs losses that are proved convex in the trained parameters, and the proof stopped at "
                    f"{problem.losses.proof.obstacle}. Write the loss without that, or leave l1 out. Of a network, "
                    "train the last layer alone."
                )
        weights = len(problem.domain.interior)
        strongly_concave = problem.adversary is None or problem.adversary.strongly_concave
        if self.name == "two_point" and not strongly_concave:
            raise ValueError("method='two_point' needs strong concavity: uncertainty=ChiSquarePenalty or KLPenalty")
        if weights > MAX_DIMENSION and (self.name == "transport" or self.options.get("inner") == "cutting_planes"):
            raise ValueError(f"method={self.name!r} takes at most {MAX_DIMENSION} weights, not {weights}; use 'auto'")

    def build(self, oracle: Oracle, bracket: Bracket, tolerance: Tolerance) -> Method:
        problem, x, options = oracle.problem, bracket.best.x, self.options
        if self.name == "two_point":
            L, closed_form = self.smoothness or problem.regularizer.strongest, options["inner"] == "closed_form"
            return TwoPoint(oracle, bracket, L, options["coupling"], closed_form, x, x, problem.domain.interior)
        if isinstance(oracle, WeightedOracle) and oracle.losses.split is not None:
            return Interior(oracle, bracket, tolerance)
        if self.name == "auto" and problem.project is None:
            return Auto(oracle, bracket, tolerance, self.smoothness)
        options = _DEFAULTS["transport"] | options  # L-BFGS cannot follow a projection
        localizer = Localizer.around(problem, x, options["centre"])
        return Transport(oracle, bracket, localizer, options["variant"], options["block_length"], self.smoothness)
