"""The options of `fit_head` that belong to `tune=True`, checked before any data is read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from torch_ct.problem.limits import Limit, parse_limits
from torch_ct.problem.objective import plain
from torch_ct.problem.regularizer import strongest_first
from torch_ct.tuning.splits import parse_folds


class _Default(float):
    """A default that can be told from the same number given on purpose, and prints so in a signature."""

    def __repr__(self) -> str:
        return "<searched for with tune, else 1e-4>"


TUNED_OR_1E_4: float = _Default(1e-4)
_CHOSEN_BY_TUNING = {
    "offsets": "the groups' offsets",
    "adjustment": "the groups' offsets",
    "uncertainty": "the groups' weights",
    "standardize": "the scaling",
}


@dataclass(frozen=True)
class Tuning:
    """The checked options of `tune=True`.

    `decays` are the candidates, strongest first, or None for a free search.
    """

    decays: list[float] | None
    folds: Any
    floors: dict[Hashable, float] | None
    limits: list[Limit]

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> "Tuning | None":
        """From `fit_head`'s arguments by name. None without `tune=True`."""
        tune, folds, floors, limits = (arguments[name] for name in ("tune", "folds", "floors", "limits"))
        if not isinstance(tune, bool | np.bool_):
            raise TypeError(f"tune must be True or False; got {tune!r}")
        if not tune:
            if given := [name for name in ("floors", "limits", "folds") if arguments[name] is not None]:
                raise ValueError(f"{given[0]}= applies only with tune=True")
            return None
        for name, chosen in _CHOSEN_BY_TUNING.items():
            if arguments[name] is not None and (name in ("offsets", "uncertainty") or arguments[name]):
                raise ValueError(
                    f"{name}= contradicts tune=True, which chooses {chosen} itself. Leave one of them out."
                )
        if folds is not None and arguments["validation"] is not None:
            raise ValueError("folds= contradicts validation=, whose rows do the scoring. Leave one of them out.")
        floors, limits = None if floors is None else _floors(floors), [] if limits is None else parse_limits(limits)
        return cls(_candidates(arguments["weight_decay"]), parse_folds(folds), floors, limits)


def _candidates(weight_decay: Any) -> list[float] | None:
    if isinstance(weight_decay, _Default):
        return None
    given = [weight_decay] if np.ndim(weight_decay) == 0 else weight_decay
    if not len(given):
        raise ValueError("weight_decay must be one number, or a nonempty sequence of candidates")
    return strongest_first(given)


def _floors(floors: Any) -> dict[Hashable, float]:
    if not hasattr(floors, "items") or not len(floors):
        raise TypeError(f"floors must map one or more groups to accuracies, as in {{group: 0.9}}; got {floors!r}")
    table = {plain(name): plain(floor) for name, floor in floors.items()}
    for name, floor in table.items():
        if isinstance(floor, bool) or not isinstance(floor, Real) or not 0 <= float(floor) <= 1:
            raise ValueError(f"floors must be accuracies between 0 and 1, but that of {name!r} is {floor!r}")
    return table
