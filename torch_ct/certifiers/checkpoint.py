"""A certifier's checkpoint: what it holds, and when it may be loaded."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.certifiers.changes import differing, frozen_part
from torch_ct.certifiers.subject import ModelSubject, Task, trainable
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.run import Controls, Run
from torch_ct.dual.domains import Box
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.objective import unwrapped
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.tolerance import Budget
from torch_ct.problem.warn import warn
from torch_ct.proof.checker import Ending
from torch_ct.proof.rounding import FLOAT32_EPSILON

FORMAT_VERSION = 3
_PASSES_TO_PROVE = 100  # besides as many as the saved run made, for proving its lower bound again
_IN_GROUP = "checkpoint"
_OTHER_DATA = (
    "the checkpoint is of another problem: the data, the loss or the model's frozen part differ (or the losses are "
    "random). To go on from its parameters, load the model's own state_dict and solve."
)


def save(subject: ModelSubject, run: Run, live: bool) -> dict[str, Any]:
    """Without a `live` solver (on ranks but the first, or when the bounds are stale) only the parameters resume."""
    solver, certificate, exact = run.solver, run.result.certificate, run.result.bounds.exact
    parameters = Parameters(list(trainable(subject.task.model).values()))
    state = {
        "format_version": FORMAT_VERSION,
        "problem": _describe(subject) if live else _describe_parameters(parameters),
        "model": _describe_model(subject.task),
        "native": subject.program.native if live else None,
        "digests": subject.digests,
        "probe": subject.probe.clone(),
        "fingerprint": subject.fingerprint.tolist(),
        "parameters": parameters.read(),
        "losses": None if exact is None else exact.tolist(),
        "gradient_calls": certificate.gradient_calls,
        "value_calls": certificate.value_calls,
        "seconds": certificate.seconds,
        "tolerance": asdict(run.controls.tolerance),
        "method": asdict(solver.choice),
        "weight_limits": solver.problem.domain.high.tolist() if isinstance(solver.problem.domain, Box) else None,
        "noise": run.noise,
        "steered": solver.problem.losses is subject.steering,
        "run": solver.saved() if live else None,
    }
    return state | {"seal": _seal(state)}


def as_state_dict(state: dict[str, Any], group: Mapping[str, Any]) -> dict[str, Any]:
    """The checkpoint in the form of an optimizer's `state_dict`, with its version and counts on top for a reader.

    `torch.distributed.checkpoint` keeps only "state" and "param_groups", and loads into a fresh optimizer's entries,
    which must have the saved ones' shapes. It takes a tuple whole, so the run goes into one.
    """
    packed = {**group, "params": list(range(len(group["params"]))), _IN_GROUP: (state,)}
    on_top = {key: state[key] for key in ("format_version", "gradient_calls", "value_calls", "seconds")}
    return {"state": {}, "param_groups": [packed], **on_top}


def from_state_dict(state_dict: Any) -> Mapping[str, Any]:
    """The checkpoint in a `state_dict` of any version. Version 1 had its entries on top."""
    groups = state_dict.get("param_groups") if isinstance(state_dict, Mapping) else None
    state = groups[0][_IN_GROUP][0] if groups and _IN_GROUP in groups[0] else state_dict
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise ValueError("this is not a certifier's checkpoint: it has no format_version")
    for version in (state["format_version"], state_dict.get("format_version", FORMAT_VERSION)):
        if version not in (1, 2, FORMAT_VERSION):
            raise ValueError(f"the checkpoint has format_version {version}, and this torch_ct reads 1 to 3")
    if "problem" not in state:
        raise ValueError(f"the checkpoint has a format_version, but its param_groups have lost their {_IN_GROUP!r}")
    return state


def resume(state: Mapping[str, Any], task: Task, autocast: Mapping[str, torch.dtype]) -> tuple[ModelSubject, Run]:
    """The saved run on the model and the data as they are now. The model is given the saved parameters.

    A checkpoint that is as this release wrote it resumes where it stopped. Of any other, no number is believed: its
    parameters are judged anew, and its lower bound is kept only as far as a new search proves it. A collective, in
    which the first rank's checkpoint decides.
    """
    ranks, ledger = task.ranks, Ledger(task.ranks, Budget())
    head = {key: value for key, value in state.items() if key not in ("run", "parameters")}
    head |= {"probe": state["probe"].cpu(), "lower": _saved_lower(state), "sealed": state.get("seal") == _seal(state)}
    head = ranks.leaders(head)
    parameters = Parameters(list(ranks.together(lambda: trainable(task.model)).values()))
    other_model = ranks.leaders(_other_model(head.get("model"), _describe_model(task)))
    _require_same(head["problem"], _describe_parameters(parameters), other_model)
    if other_model and head["lower"] is None:  # no saved loss can tell whether that matters
        warn(f"the checkpoint's parameters were trained in another model.{other_model} They are loaded by position.")
    saved = ranks.broadcast(state["parameters"].to(parameters.device).to(torch.float64, copy=True))
    with parameters.written(saved):
        subject = ModelSubject(task, autocast, ledger.passes, head.get("native"))
        run = Run(subject, subject.start, task.controls, ledger)
        if head["lower"] is not None:
            _require_same(head["problem"], _describe(subject))
            same = None not in subject.digests and head.get("digests") == subject.digests
            if not same:
                _require_same_losses(head, subject, other_model)
            if subject.problem.weighting.constraints is not None:  # the caps may have been raised
                run.weighting = run.weighting.with_caps(np.array(head["weight_limits"][1:]))
            if head["sealed"]:
                _restore(state, head, subject, run, trusted=same)
            else:
                _prove_again(head, subject, run)
    parameters.write(saved)
    ledger.passes.gradient_calls, ledger.passes.value_calls = head["gradient_calls"], head["value_calls"]
    ledger.renew(Budget(), head["seconds"])
    run.result = run.ended(run.result, run.result.ending)
    return subject, run


def _restore(state: Mapping[str, Any], head: Mapping[str, Any], subject: ModelSubject, run: Run, trusted: bool) -> None:
    """With another tolerance the run goes on to that, and with another method it keeps its bounds."""
    same_method = head["method"] == asdict(run.controls.choice)
    run.noise = head["noise"]
    run.restart(run.result.x, head["steered"] and run.controls.choice.name == "auto")
    if run.ledger.ranks.leads:
        run.solver = solver = run.solver.restored(state["run"])
        solver.bracket.steers |= not trusted
        if not same_method:
            solver.reopen(solver.problem)
        if head["tolerance"] != asdict(run.controls.tolerance):
            solver.ending = Ending.RUNNING
    if not trusted:
        run.continue_on(subject)
    run.check(compare=False)
    here, there = subject.digests, head["digests"]
    other_tapes = here != there and len(here) == len(there) and None not in (*here, *there)
    ended = run.ledger.ranks.leaders(run.solver.bracket.steers and run.solver.done)
    if (ended or other_tapes) and not run.result.certificate.certified:
        run.result = run.ended(run.result, Ending.RUNNING)  # the next call finds out why
        if other_tapes:  # the search's memory would mislead it
            run.restart(run.result.x, steered=run.controls.choice.name == "auto")


def _prove_again(head: Mapping[str, Any], subject: ModelSubject, run: Run) -> None:
    """The run then goes on from where this search ends."""
    controls, passes = run.controls, head["gradient_calls"] + head["value_calls"] + _PASSES_TO_PROVE
    run.ledger.renew(Budget(passes if head["lower"] > -math.inf else 0))
    search = Run(
        subject, subject.start, Controls(controls.tolerance, MethodChoice.parse("auto", None, None)), run.ledger
    )
    search.weighting = run.weighting
    found = search.assess(subject.start)
    run.weighting, run.noise = search.weighting, search.noise
    run.restart(search.result.x, steered=controls.choice.name == "auto")
    bounds = replace(found.bounds, lower=min(found.bounds.lower, head["lower"]))
    run.result = run.judged(subject.start, bounds, Ending.ASSESSED, compare=True)
    if not run.result.certificate.certified:
        run.result = run.ended(run.result, Ending.RUNNING)


def _saved_lower(state: Mapping[str, Any]) -> float | None:
    """In every version, the bracket is a table of fields."""
    if state["run"] is None:
        return None
    fields = state["run"]["bracket"]["fields"]
    return -math.inf if fields["refuted"] else float(fields["lower"])


def _require_same(there: Mapping[str, Any], here: Mapping[str, Any], detail: str = "") -> None:
    if "unused_parameters" in here.keys() - there.keys():  # before version 3, they had a decay and an anchor
        here = {key: value for key, value in here.items() if key not in ("unused_parameters", "weight_decay", "anchor")}
    differences = [
        f"{key} is {_short(there.get(key))} there and {_short(value)} here"
        for key, value in here.items()
        if there.get(key) != value
    ]
    if differences:
        raise ValueError(f"the checkpoint is of another problem: {'; '.join(differences)}.{detail}")


def _require_same_losses(head: Mapping[str, Any], subject: ModelSubject, detail: str) -> None:
    """Before version 3, frozen layers ran in float64, and the probe had the unused parameters too."""
    program, probe = subject.program, head["probe"].to(subject.start.device).double()
    same = len(probe) != len(subject.start) or subject.repeats(
        subject.total(lambda: program.values(probe)),
        np.array(head["fingerprint"]),
        epsilon=FLOAT32_EPSILON if head["format_version"] < 3 else 0.0,
        regrouped=True,
    )
    if same and head["sealed"] and head["losses"] is not None:
        losses = subject.total(lambda: program.values(subject.start))
        same = subject.repeats(losses, np.array(head["losses"]), at_optimum=True, regrouped=True)
    if not same:
        raise ValueError(_OTHER_DATA + detail)


def _seal(state: Mapping[str, Any]) -> str:
    """A checksum of everything else in the checkpoint."""

    def text(value: Any) -> Any:
        if isinstance(value, Mapping):
            return sorted((key, repr(text(item))) for key, item in value.items() if key != "seal")
        if isinstance(value, list | tuple):
            return list(map(text, value))
        return hash_tensors([value]) if isinstance(value, Tensor) else value

    return hashlib.sha256(repr(text(state)).encode()).hexdigest()


def _describe(subject: ModelSubject) -> dict[str, Any]:
    settings = {key: value for key, value in subject.settings.items() if key != "relative_error"}
    parameters = Parameters(list(subject.trainable.values()))
    return {"groups": [repr(name) for name in subject.names], **_describe_parameters(parameters), **settings}


def _describe_model(task: Task) -> dict[str, Any]:
    return {"trainable": list(map(unwrapped, trainable(task.model))), "frozen": frozen_part(task.model)}


def _other_model(there: Mapping[str, Any] | None, here: Mapping[str, Any]) -> str:
    """A sentence on how the saved model differs, as one with another adapter does. Empty if it is not seen to."""
    if there is None:
        return ""
    for saved, own in zip_longest(there["trainable"], here["trainable"]):
        if saved != own:
            return f" The trainable parameters differ: {saved!r} there is {own!r} here."
    names = differing(there["frozen"], here["frozen"])
    return names and f" These frozen tensors differ: {names}."


def _describe_parameters(parameters: Parameters) -> dict[str, Any]:
    return {
        "parameter shapes": [list(tensor.shape) for tensor in parameters.tensors],
        "dtype": sorted({str(dtype) for dtype in parameters.dtypes}),
    }


def _short(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."
