"""Saving a certifier's run, and resuming it on the model and the data as they are now. `stored` has the format."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import zip_longest
from typing import Any

import torch

from torch_ct.certifiers.changes import differing, frozen_part
from torch_ct.certifiers.stored import Saved, SavedBounds, stored_witness, this_code
from torch_ct.certifiers.subject import ModelSubject, Task, trainable
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.run import Action, Controls, Guide, Run
from torch_ct.dual.domains import Box
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.objective import unwrapped
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.state import pack
from torch_ct.problem.tolerance import Budget, Tolerance
from torch_ct.problem.warn import warn
from torch_ct.proof.checker import Bounds, Ending
from torch_ct.proof.rounding import FLOAT32_EPSILON

_PASSES_TO_PROVE = 100  # besides as many as the saved run made, for proving its lower bound again
_SAME_BOUND = 1e-12  # relative; a witness that is evaluated again gives its bound to this, with sums in another order
_OTHER_DATA = (
    "the checkpoint is of another problem: the data, the loss or the model's frozen part differ (or the losses are "
    "random). To go on from its parameters, load the model's own state_dict and solve."
)


def save(subject: ModelSubject, run: Run, live: bool) -> dict[str, Any]:
    """Without a `live` solver (on ranks but the first, or when the bounds are stale) only the parameters resume."""
    solver, certificate, found = run.solver, run.result.certificate, run.result.bounds
    parameters = Parameters(list(trainable(subject.task.model).values()))
    bounds = {
        "lower": float(found.lower) if found.examined else -math.inf,
        "upper": float(found.upper),
        "losses": None if found.exact is None else found.exact.tolist(),
        "witness": stored_witness(solver.bracket.tangent),
    }
    # Bounds that were proved again on loading are in no search's memory, until the new search has begun.
    is_unsearched = solver.ending is Ending.RUNNING and solver.bracket.stored.upper == math.inf and not run.tried
    has_cache = live and not (is_unsearched and found.upper < math.inf)
    return {
        "parameters": pack(parameters.read()),
        "bounds": bounds if live else None,
        "gradient_calls": certificate.gradient_calls,
        "value_calls": certificate.value_calls,
        "seconds": certificate.seconds,
        "problem": _describe(subject) if live else _describe_parameters(parameters),
        "tolerance": asdict(run.controls.tolerance),
        "method": asdict(solver.choice),
        "weight_limits": solver.problem.domain.high.tolist() if isinstance(solver.problem.domain, Box) else None,
        "model": _describe_model(subject.task),
        "native": subject.program.native if live else None,
        "digests": subject.digests,
        "probe": pack(subject.probe),
        "fingerprint": subject.fingerprint.tolist(),
        "cache": {"written_by": this_code(), "plan": _plan(run), "solver": solver.saved()} if has_cache else None,
    }


def resume(saved: Saved, cache: Mapping[str, Any] | None, task: Task, autocast: Mapping[str, torch.dtype]) -> Run:
    """The saved run. The model is given its parameters, unless it is refused.

    With its cache, it goes on just where it stopped. Without, no number is believed: the parameters are judged anew,
    and the lower bound is kept as far as its witness or a new search proves it. A collective, in which the first
    rank's checkpoint decides.
    """
    ranks, ledger = task.ranks, Ledger(task.ranks, Budget())
    saved, plan = ranks.leaders((saved, None if cache is None else cache["plan"]))
    parameters = Parameters(list(ranks.together(lambda: trainable(task.model)).values()))
    other_model = ranks.leaders(_other_model(saved.model, _describe_model(task)))
    _require_same(saved.problem, _describe_parameters(parameters), other_model)
    x = saved.parameters.to(parameters.device)
    with parameters.written(x):
        subject = ModelSubject(task, autocast, ledger.passes, saved.native)
        run = Run(subject, subject.start, task.controls, ledger)
        if saved.bounds is not None:
            _require_same(saved.problem, _describe(subject), other_model)
            is_same_program = None not in subject.digests and saved.digests == subject.digests
            if not is_same_program:
                _require_same_losses(saved, subject, other_model)
            if subject.problem.weighting.constraints is not None:
                _raise_caps(run, saved)
            if plan is None:
                _prove_again(run, saved.bounds, saved.gradient_calls + saved.value_calls + _PASSES_TO_PROVE)
            else:
                _restore(run, plan, cache, is_same_program)
                _reopen_if_misled(run, subject.digests, saved.digests or [])
    if other_model and saved.bounds is None:  # no saved loss can tell whether that matters
        warn(f"the checkpoint's parameters were trained in another model.{other_model} They are loaded by position.")
    if saved.is_intact is False:
        warn("the checkpoint was edited or damaged after it was saved. Its parameters are loaded, and judged anew.")
    parameters.write(x)
    ledger.passes.gradient_calls, ledger.passes.value_calls = saved.gradient_calls, saved.value_calls
    ledger.renew(Budget(), saved.seconds)
    run.result = run.ended(run.result, run.result.ending)
    return run


def _plan(run: Run) -> dict[str, Any]:
    """The small part of the cache, which every rank needs."""
    return {
        "controls": {"tolerance": asdict(run.controls.tolerance), "method": asdict(run.solver.choice)},
        "aim": asdict(run.solver.tolerance),
        "kernels": run.guide is Guide.KERNELS,
        "float32": run.solver.allows_float32,
        "noise": float(run.noise),
        "tried": [action.name for action in run.tried],
    }


def _restore(run: Run, plan: Mapping[str, Any], cache: Mapping[str, Any] | None, is_same_program: bool) -> None:
    """With another tolerance the run goes on to that, and with another method it keeps its bounds."""
    choice, has_same_aim = run.controls.choice, plan["controls"]["tolerance"] == asdict(run.controls.tolerance)
    run.noise, run.tried = plan["noise"], [Action[name] for name in plan["tried"] if has_same_aim]
    aim = Tolerance(**plan["aim"]) if has_same_aim else None
    run.restart(run.result.x, plan["kernels"] and choice.name == "auto", plan["float32"], aim)
    if cache is not None and run.ledger.ranks.leads:
        run.solver = solver = run.solver.restored(cache["solver"])
        if plan["controls"]["method"] != asdict(choice):
            solver.reopen(solver.problem)
        if not has_same_aim:
            solver.ending = Ending.RUNNING
    if not is_same_program:
        run.continue_on(run.subject)
    run.check(compare=False)


def _reopen_if_misled(run: Run, digests: list[str | None], saved_digests: list[str | None]) -> None:
    """A search that ended on estimates which do not hold here goes on, and the next call finds out why."""
    other_tapes = digests != saved_digests and len(digests) == len(saved_digests)
    other_tapes = other_tapes and None not in (*digests, *saved_digests)
    ended = run.ledger.ranks.leaders(run.solver.done and run.guide is not Guide.PROGRAM)
    if (ended or other_tapes) and not run.result.certificate.certified:
        run.result = run.ended(run.result, Ending.RUNNING)
        if other_tapes:  # the search's memory would mislead it
            run.restart(run.result.x, kernels=run.controls.choice.name == "auto")


def _raise_caps(run: Run, saved: Saved) -> None:
    limits = saved.weight_limits
    if limits is None or limits[1:].shape != run.weighting.caps.shape or not ((limits > 0) & (limits < math.inf)).all():
        raise ValueError("the checkpoint is damaged: its weight_limits are not those of these constraints")
    run.weighting = run.weighting.with_caps(limits[1:])


def _prove_again(run: Run, claim: SavedBounds, passes: int) -> None:
    """Judge the saved point, with the witness if that bears the claim out, and else with a search of so many passes."""
    start = goes_on_from = run.result.x
    bounds = _witnessed(run, claim)
    lower = claim.lower
    if bounds is None or (lower is not None and bounds.lower < lower - _SAME_BOUND * abs(lower)):
        wanted, gap = run.controls.tolerance, math.inf if lower is None else claim.upper - lower
        aim = Tolerance(gap, 0.0) if 0 < gap < wanted.at(claim.upper) else wanted
        run.ledger.renew(Budget(0 if lower == -math.inf else passes))
        search = Run(run.subject, start, Controls(aim, MethodChoice.parse("auto", None, None)), run.ledger)
        search.weighting = run.weighting
        bounds = search.assess().bounds
        run.subject, run.weighting, run.noise = search.subject, search.weighting, search.noise
        goes_on_from = search.result.x
        bounds = run.moved(bounds, start)  # at this run's own allowance for error
    run.restart(goes_on_from, kernels=run.controls.choice.name == "auto")
    bounds = bounds if lower is None else replace(bounds, lower=min(bounds.lower, lower))
    run.result = run.judged(start, bounds, Ending.ASSESSED, compare=True)
    if not run.result.certificate.certified:
        run.result = run.ended(run.result, Ending.RUNNING)


def _witnessed(run: Run, claim: SavedBounds) -> Bounds | None:
    """What the checker makes of the saved witness. Without a proof of convexity, no witness is enough."""
    witness, problem, x = claim.witness, run.checker.problem, run.result.x
    if witness is None or not problem.proved_convex:
        return None
    if witness.x.shape != x.shape or witness.y.shape != problem.domain.interior.shape:
        return None
    run.restart(x, kernels=False)
    run.continue_on(run.subject)
    run.solver.bracket.tangent = replace(witness, x=witness.x.to(x.device))
    run.check(compare=False)
    return run.result.bounds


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


def _require_same_losses(saved: Saved, subject: ModelSubject, detail: str) -> None:
    """Before version 3, frozen layers ran in float64, and the probe had the unused parameters too."""
    program, probe = subject.program, saved.probe.to(subject.start.device)
    losses = saved.bounds.losses if saved.bounds is not None and saved.is_intact else None
    same = saved.fingerprint.shape == subject.fingerprint.shape
    if same and len(probe) == len(subject.start):
        epsilon = FLOAT32_EPSILON if saved.version < 3 else 0.0
        found = subject.total(lambda: program.values(probe))
        same = subject.repeats(found, saved.fingerprint, epsilon=epsilon, regrouped=True)
    if same and losses is not None:
        found = subject.total(lambda: program.values(subject.start))
        same = subject.repeats(found, losses, at_optimum=True, regrouped=True)
    if not same:
        raise ValueError(_OTHER_DATA + detail)


def _describe(subject: ModelSubject) -> dict[str, Any]:
    findings = "relative_error", "unhandled_kink"  # of the recording, and no part of the problem
    settings = {"l1": None} | {key: value for key, value in subject.settings.items() if key not in findings}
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
