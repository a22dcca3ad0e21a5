"""The states of the random generators that training draws from, so that a resumed run draws what it would have."""

from typing import Any

from torch import nn

from torch_ct.problem.repeats import generators_of
from torch_ct.rows.samplers import own_generators


def generator_states(model: nn.Module, loader: Any) -> dict[str, Any]:
    return generators_of(model).states() | {name: read() for name, read, _ in own_generators(loader)}


def set_generator_states(model: nn.Module, loader: Any, states: dict[str, Any]) -> None:
    """A generator that has no saved state, such as that of another device, is left as it is."""
    generators_of(model).set_states(states)
    for name, _, write in own_generators(loader):
        if name in states:
            write(states[name])
