"""The solver's state as plain containers and tensors, which `torch.load(weights_only=True)` accepts.

The names of these classes and of their fields are part of the checkpoint format. A new field needs a default; any
other change needs a new format version and a migration.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

from torch_ct.bounds.bracket import Bracket, Incumbent
from torch_ct.bounds.certificate import Status
from torch_ct.bounds.convexity import Examiner
from torch_ct.bounds.lower import LowerModel
from torch_ct.bounds.planes import Plane, Planes
from torch_ct.driver.solver import Solver
from torch_ct.methods.auto import Auto
from torch_ct.methods.kinks import KinkSearch
from torch_ct.methods.paper.block import Block
from torch_ct.methods.paper.localizer import Localizer
from torch_ct.methods.paper.response import Response
from torch_ct.methods.paper.transport import Transport
from torch_ct.methods.paper.two_point import TwoPoint
from torch_ct.methods.probes import Probes
from torch_ct.methods.quasi_newton.descent import Descent, Ray
from torch_ct.methods.quasi_newton.level import Level
from torch_ct.methods.quasi_newton.memory import Memory
from torch_ct.methods.quasi_newton.metric import Metric
from torch_ct.methods.quasi_newton.multipliers import Multipliers
from torch_ct.methods.quasi_newton.sqp import SQP
from torch_ct.oracles.weighted import Linearization
from torch_ct.problem.problem import Sample

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Auto, Block, Bracket, Descent, Examiner, Incumbent, KinkSearch, Level, Linearization, Localizer, LowerModel,
        Memory, Metric, Multipliers, Plane, Planes, Probes, Ray, Response, Sample, Solver, SQP, Transport, TwoPoint,
    )
}  # fmt: skip
_SHARED = ("oracle", "problem", "bracket", "tolerance", "choice")  # fields that refer to the run's one such object


def pack_solver(solver: Solver) -> dict[str, Any]:
    return {"bracket": _pack(solver.bracket), "solver": _pack(solver)}


def unpack_solver(state: dict[str, Any], like: Solver) -> Solver:
    """The saved solver, on the oracle, device and tolerance of `like`."""
    shared = {"oracle": like.oracle, "problem": like.oracle.problem, "tolerance": like.tolerance, "choice": like.choice}
    shared["bracket"] = _unpack(state["bracket"], shared, like.start.device)
    return _unpack(state["solver"], shared, like.start.device)


def _pack(value: Any) -> Any:
    if isinstance(value, Memory):
        value.zero_unused()
    if is_dataclass(value):
        own = {item.name: _pack(getattr(value, item.name)) for item in fields(value) if item.name not in _SHARED}
        return {"class": type(value).__name__, "fields": own}
    if isinstance(value, np.ndarray):
        return {"array": torch.from_numpy(value.copy())}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, list | tuple):
        return type(value)(map(_pack, value))
    if isinstance(value, torch.Tensor):
        return value.clone()
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, shared: dict[str, Any], device: torch.device) -> Any:
    if isinstance(value, torch.Tensor):
        return value.to(device, copy=True)
    if isinstance(value, list | tuple):
        return type(value)(_unpack(item, shared, device) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return value["array"].cpu().numpy().copy()
    if "status" in value:
        return Status(value["status"])
    kind = _CLASSES[value["class"]]
    own = {name: _unpack(item, shared, device) for name, item in value["fields"].items()}
    return kind(**own, **{item.name: shared[item.name] for item in fields(kind) if item.name in _SHARED})
