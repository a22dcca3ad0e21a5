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
    """Half the sum of `strengths * (x - anchor)**2`. `strengths` is one number, or a vector like x.

    Below, M is the diagonal matrix of the strengths. A saddle function's ridge only states its strong convexity.
    """

    strengths: Tensor | float
    anchor: Tensor | float = 0.0

    @classmethod
    def by_tensor(cls, strengths: Sequence[float], sizes: Sequence[int], anchor: Tensor) -> "Ridge":
        """One strength for each run of `sizes` parameters."""
        if len(set(strengths)) == 1:
            return cls(strengths[0], anchor)
        parts = [anchor.new_full((size,), strength) for strength, size in zip(strengths, sizes, strict=True)]
        return cls(torch.cat(parts), anchor)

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


def decay(value: Any, name: str, with_l1: bool = False) -> float:
    """A user's strength of decay, checked. It may be zero only `with_l1`."""
    strength = number(value, name, zero=True)
    if not strength and not with_l1:
        raise ValueError(
            f"{name} must be positive, not 0: the lower bound rests on it, unless l1= takes its place. To leave "
            "parameters almost free, give them a small decay, such as 10,000 times less than the others'."
        )
    return strength


def strongest_first(candidates: Iterable[Any], with_l1: bool = False) -> list[float]:
    """A user's candidates for `weight_decay`, checked and without repeats."""
    return sorted({decay(value, "weight_decay", with_l1) for value in candidates}, reverse=True)


def checked_decays(weight_decay: Any) -> float | dict[str, float]:
    """One strength, or a copy of a mapping from parameter names to strengths."""
    if not isinstance(weight_decay, Mapping):
        return decay(weight_decay, "weight_decay")
    if others := [key for key in weight_decay if not isinstance(key, str)]:
        raise TypeError(f"the keys of weight_decay must be parameter names; got a {type(others[0]).__name__}")
    return {key: decay(value, f"weight_decay[{key!r}]") for key, value in weight_decay.items()}


def decay_of_each(weight_decay: Any, trained: Sequence[str], known: Sequence[str]) -> list[float]:
    """The strength of each `trained` parameter. `known` names all of the model's, frozen ones too.

    A key is a parameter's name or the end of it, so "bias" stands for "fc.bias". The longest key that fits is used.
    """
    decays = checked_decays(weight_decay)
    if not isinstance(decays, dict):
        return [decays] * len(trained)
    if unknown := [key for key in decays if not any(_names(key, name) for name in known)]:
        raise ValueError(f"weight_decay has the key {unknown[0]!r}, which names none of {list(trained)[:20]}")
    keys = [max((key for key in decays if _names(key, name)), key=len, default=None) for name in trained]
    if None in keys:
        raise ValueError(f"weight_decay has no entry for the trainable parameter {trained[keys.index(None)]!r}")
    return [decays[key] for key in keys if key is not None]


def _names(key: str, name: str) -> bool:
    return name == key or name.endswith(f".{key}")
