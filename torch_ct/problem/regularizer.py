"""The ridge that makes a problem strongly convex, with a strength for each parameter."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_ct.problem.tolerance import number

ALMOST_FREE = 1e-8  # the decay of a parameter that would otherwise have no penalty


@dataclass(frozen=True)
class Ridge:
    """The quadratic penalty on the parameters.

    Half the sum of `strengths * (x - anchor)**2`. `strengths` is one number, or a vector like x.

    Below, M is the diagonal matrix of the strengths. A saddle function's ridge only states its strong convexity.
    """

    strengths: Tensor | float
    anchor: Tensor | float = 0.0

    @classmethod
    def by_tensor(cls, strengths: Sequence[float], sizes: Sequence[int], anchor: Tensor) -> "Ridge":
        """One strength for each run of `sizes` parameters."""
        if len(set(strengths)) == 1:
            return cls(strengths[0], anchor)
        return cls(spread(strengths, sizes, anchor), anchor)

    @cached_property
    def weakest(self) -> float:
        return float(self.strengths.min()) if isinstance(self.strengths, Tensor) else self.strengths

    @cached_property
    def strongest(self) -> float:
        return float(self.strengths.max()) if isinstance(self.strengths, Tensor) else self.strengths

    def times(self, step: Tensor) -> Tensor:
        """M @ step."""
        return step * self.strengths

    def solve(self, gradient: Tensor) -> Tensor:
        """M^-1 @ gradient, for a vector or for each row of a matrix."""
        return gradient / self.strengths

    def rise(self, step: Tensor) -> Tensor:
        """How much the ridge rises over a step from its minimum."""
        if isinstance(self.strengths, Tensor):
            return step.dot(self.times(step)) / 2
        return step.dot(step) * (self.strengths / 2)

    def drop(self, gradient: Tensor) -> Tensor:
        """The most that a function with this gradient can fall, if it curves at least as much as the ridge."""
        if isinstance(self.strengths, Tensor):
            return gradient.dot(self.solve(gradient)) / 2
        return gradient.dot(gradient) / (2 * self.strengths)

    def steepest(self, gradient: Tensor) -> Tensor:
        """The gradient in the norm in which every parameter has the strongest strength."""
        return self.solve(gradient) * self.strongest if isinstance(self.strengths, Tensor) else gradient


def spread(strengths: Sequence[float], sizes: Sequence[int], like: Tensor) -> Tensor:
    """A vector with one strength for each run of `sizes` entries."""
    return torch.cat([like.new_full((size,), strength) for strength, size in zip(strengths, sizes, strict=True)])


def decay(value: Any, name: str, with_l1: bool = False) -> float:
    """A user's strength of decay, checked. It may be zero only `with_l1`."""
    strength = number(value, name, zero=True)
    if not strength and not with_l1:
        unless = ", unless l1= takes its place" if name.startswith("weight_decay") else ""
        raise ValueError(
            f"{name} must be positive, not 0: the lower bound rests on it{unless}. To leave "
            "parameters almost free, give them a small decay, such as 10,000 times less than the others'."
        )
    return strength


def strongest_first(candidates: Iterable[Any], with_l1: bool = False) -> list[float]:
    """A user's candidates for `weight_decay`, checked and without repeats."""
    return sorted({decay(value, "weight_decay", with_l1) for value in candidates}, reverse=True)


def checked_strengths(given: Any, name: str, may_be_zero: bool) -> float | dict[str, float]:
    """The argument `name`: one strength, or a copy of a mapping from parameter names to strengths."""
    if not isinstance(given, Mapping):
        return decay(given, name, may_be_zero)
    if others := [key for key in given if not isinstance(key, str)]:
        raise TypeError(f"the keys of {name} must be parameter names; got a {type(others[0]).__name__}")
    return {key: decay(value, f"{name}[{key!r}]", may_be_zero) for key, value in given.items()}


def checked_decays(weight_decay: Any, l1: float | Mapping[str, float] = 0.0) -> float | dict[str, float]:
    """A certifier's `weight_decay`, which may be zero if there is an `l1`."""
    return checked_strengths(weight_decay, "weight_decay", any(l1.values()) if isinstance(l1, Mapping) else l1 > 0)


def strength_of_each(
    given: float | Mapping[str, float], name: str, trained: Sequence[str], known: Sequence[str],
    default: float | None = None,
) -> list[float]:  # fmt: skip
    """The strength that the argument `name` gives each `trained` parameter. `known` has the frozen ones' names too.

    A key is a parameter's name or the end of it, so "bias" stands for "fc.bias". The longest key that fits is used.
    """
    if not isinstance(given, Mapping):
        return [given] * len(trained)
    if unknown := [key for key in given if not any(_names(key, parameter) for parameter in known)]:
        raise ValueError(f"{name} has the key {unknown[0]!r}, which names none of {list(trained)[:20]}")
    keys = [max((key for key in given if _names(key, parameter)), key=len, default=None) for parameter in trained]
    if None in keys and default is None:
        raise ValueError(f"{name} has no entry for the trainable parameter {trained[keys.index(None)]!r}")
    return [(default or 0.0) if key is None else given[key] for key in keys]


def _names(key: str, name: str) -> bool:
    return name == key or name.endswith(f".{key}")
