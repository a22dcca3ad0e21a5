"""A certifier's checkpoint: what it holds, and when it may be loaded."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torch_ct.bounds.certificate import Certificate, Status
from torch_ct.certifiers.model_losses import ModelLosses
from torch_ct.driver.migration import from_version_1
from torch_ct.driver.run import Run
from torch_ct.driver.solver import Solver
from torch_ct.dual.domains import Box

FORMAT_VERSION = 2


def save(problem: ModelLosses, run: Run, certificate: Certificate, live: bool) -> dict[str, Any]:
    """Without a `live` solver (on ranks but the first, or when the bounds are stale) only the parameters resume."""
    solver = run.solver
    return {
        "format_version": FORMAT_VERSION,
        "problem": _describe(problem, run),
        "probe": problem.probe.clone(),
        "fingerprint": problem.fingerprint.tolist(),
        "parameters": problem.parameters.read(),
        "gradient_calls": certificate.gradient_calls,
        "value_calls": certificate.value_calls,
        "seconds": certificate.seconds,
        "tolerance": asdict(solver.tolerance),
        "method": asdict(solver.choice),
        "weight_limits": solver.problem.domain.high.tolist() if isinstance(solver.problem.domain, Box) else None,
        "run": solver.saved() if live else None,
    }


def check(state: Mapping[str, Any], problem: ModelLosses, run: Run) -> None:
    version = state.get("format_version") if isinstance(state, Mapping) else None
    if version is None:
        raise ValueError("this is not a certifier's checkpoint: it has no format_version")
    if version not in (1, FORMAT_VERSION):
        raise ValueError(f"the checkpoint has format_version {version}, and this torch_ct reads 1 and 2")
    saved = state["problem"]
    differences = [
        f"{key} is {_short(saved.get(key))} there and {_short(value)} here"
        for key, value in _describe(problem, run).items()
        if saved.get(key) != value
    ]
    if differences:
        raise ValueError(f"the checkpoint is of another problem: {'; '.join(differences)}")


def check_data(state: Mapping[str, Any], problem: ModelLosses) -> None:
    if not problem.reproduces(state["probe"].to(problem.start.device), np.array(state["fingerprint"])):
        raise ValueError(
            "the checkpoint is of another problem: the data, the loss or the model's frozen part differ (or the "
            "losses are random). To go on from its parameters, load the model's own state_dict and solve."
        )


def restore(state: Mapping[str, Any], run: Run) -> None:
    """Make `run` the saved one. With another tolerance it goes on to that; with another method it keeps its bounds."""
    like = run.solver
    problem = like.problem
    if problem.weighting.constraints is not None:  # the multipliers' caps may have been raised
        problem = replace(problem, weighting=problem.weighting.with_caps(np.array(state["weight_limits"][1:])))
    start = state["parameters"].to(like.start.device, torch.float64)
    solver = Solver.create(problem, start, like.tolerance, like.choice)
    solver.oracle.gradient_calls, solver.oracle.value_calls = state["gradient_calls"], state["value_calls"]
    if state["run"] is not None:
        solver = solver.restored(from_version_1(state["run"]) if state["format_version"] == 1 else state["run"])
        if state["method"] != asdict(like.choice):
            solver.reopen(problem)
        if state["tolerance"] != asdict(like.tolerance):
            solver.status = Status.RUNNING
    run.solver, run.seconds = solver, state["seconds"]
    run.publish()


def _describe(problem: ModelLosses, run: Run) -> dict[str, Any]:
    return {
        "groups": [repr(name) for name in problem.names],
        "parameter shapes": [list(tensor.shape) for tensor in problem.parameters.tensors],
        "dtype": sorted({str(dtype) for dtype in problem.parameters.dtypes}),
        **run.settings,
    }


def _short(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."
