"""The stored format of a certifier's checkpoint, and the reading of every released version of it.

Version 4 is a dict with these entries. Tensors are in the form of `problem.state.pack`.

    format_version, seal                     4, and a checksum of all the rest
    parameters                               every trainable parameter, as one float64 vector
    bounds                                   None if they were stale. Otherwise `lower`, `upper`, the `losses` that
                                             `upper` rests on, and the `witness` of `lower`: a `point`, `weights`,
                                             and `slopes` if there are kinks
    gradient_calls, value_calls, seconds     the counts
    problem, tolerance, method               the settings
    weight_limits                            the caps on the multipliers, which a run may have raised
    model                                    the trainable parameters' names, and checksums of the frozen part
    native, digests, probe, fingerprint      what the losses were: see `ModelSubject`
    cache                                    the search's memory. Only the code that wrote it reads it, so nothing in it
                                             but `written_by` belongs to the format
"""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.state import pack, unpack
from torch_ct.proof.bracket import Tangent

FORMAT_VERSION = 4
_IN_GROUP = "checkpoint"
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class SavedBounds:
    """What a checkpoint claims. `lower` is None where only its witness tells, and `losses` where they are not known."""

    lower: float | None
    upper: float
    losses: np.ndarray | None
    witness: Tangent | None


@dataclass(frozen=True)
class Saved:
    """A checkpoint of any version, on the CPU and without its cache. `is_intact` is None if it has no seal."""

    version: int
    is_intact: bool | None
    parameters: Tensor
    bounds: SavedBounds | None
    gradient_calls: int
    value_calls: int
    seconds: float
    problem: dict[str, Any]
    weight_limits: np.ndarray | None
    model: dict[str, Any] | None
    native: str | None
    digests: list[str | None] | None
    probe: Tensor
    fingerprint: np.ndarray


def as_state_dict(entries: dict[str, Any], group: Mapping[str, Any]) -> dict[str, Any]:
    """The sealed checkpoint in the form of an optimizer's `state_dict`, with its version and counts on top.

    `torch.distributed.checkpoint` keeps only "state" and "param_groups", and loads into a fresh optimizer's entries,
    which must have the saved ones' shapes. It takes a tuple whole, so the run goes into one.
    """
    state = {"format_version": FORMAT_VERSION, **entries}
    packed = {**group, "params": list(range(len(group["params"]))), _IN_GROUP: (state | {"seal": _seal(state)},)}
    on_top = {key: state[key] for key in ("format_version", "gradient_calls", "value_calls", "seconds")}
    return {"state": {}, "param_groups": [packed], **on_top}


def from_state_dict(state_dict: Any) -> tuple[Saved, Mapping[str, Any] | None]:
    """The checkpoint in a `state_dict` of any version, and its cache if that is intact and this code wrote it."""
    state = _unwrapped(state_dict)
    try:
        saved = _read(state)
    except (LookupError, TypeError, AttributeError, RuntimeError, OverflowError, ValueError) as error:
        what = f"it has no entry {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"the checkpoint is damaged: {what}. Nothing was loaded.") from error
    memory = state.get("cache") if saved.is_intact else None
    return saved, memory if memory is not None and memory["written_by"] == this_code() else None


def stored_witness(witness: Tangent | None) -> dict[str, Any] | None:
    if witness is None:
        return None
    slopes = {} if witness.slopes is None else {"slopes": pack(torch.from_numpy(witness.slopes))}
    return {"point": pack(witness.x), "weights": witness.y.tolist(), **slopes}


@cache
def this_code() -> str:
    """A name for the package's source, so that no release reads the cache of another."""
    files = sorted(Path(__file__).parents[1].rglob("*.py*"))
    sources = (file.read_bytes() for file in files if file.parent.name != "__pycache__")
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _unwrapped(state_dict: Any) -> Mapping[str, Any]:
    """Version 1 had its entries on top."""
    state = state_dict
    with suppress(LookupError, TypeError):
        state = state_dict["param_groups"][0][_IN_GROUP][0]
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise ValueError("this is not a certifier's checkpoint: it has no format_version")
    for version in (state["format_version"], state_dict.get("format_version", FORMAT_VERSION)):
        if not isinstance(version, int) or version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"the checkpoint's format_version is {version}, but torch_ct reads 1 to {FORMAT_VERSION}")
    if state is state_dict and "problem" not in state:
        raise ValueError(f"the checkpoint has a format_version, but its param_groups have lost their {_IN_GROUP!r}")
    return state


def _read(state: Mapping[str, Any]) -> Saved:
    version, problem, model = state["format_version"], dict(state["problem"]), state.get("model")
    parameters = _vector(state["parameters"])
    if len(parameters) != sum(map(math.prod, problem["parameter shapes"])) or not parameters.isfinite().all():
        raise TypeError("its parameters are not finite, or not as many as their shapes say")
    return Saved(
        version=version,
        is_intact=state["seal"] == _seal(state) if "seal" in state else None,
        parameters=parameters,
        bounds=_bounds(state["bounds"]) if version >= 4 else _bounds_of_a_search(state["run"], state.get("losses")),
        gradient_calls=int(state["gradient_calls"]),
        value_calls=int(state["value_calls"]),
        seconds=float(state["seconds"]),
        problem=problem,
        weight_limits=_numbers(state["weight_limits"]),
        model=None if model is None else {"trainable": list(model["trainable"]), "frozen": dict(model["frozen"])},
        native=state.get("native") and str(state["native"]),
        digests=list(state["digests"]) if "digests" in state else None,
        probe=_vector(state["probe"]),
        fingerprint=np.array(list(state["fingerprint"]), dtype=float),
    )


def _bounds(bounds: Mapping[str, Any] | None) -> SavedBounds | None:
    if bounds is None:
        return None
    lower, witness = float(bounds["lower"]), bounds["witness"]
    if witness is not None:
        slopes = _vector(witness["slopes"]).numpy() if "slopes" in witness else None
        witness = Tangent(_vector(witness["point"]), np.array(list(witness["weights"]), dtype=float), lower, slopes)
    return SavedBounds(lower, float(bounds["upper"]), _numbers(bounds["losses"]), witness)


def _bounds_of_a_search(run: Mapping[str, Any] | None, losses: Any) -> SavedBounds | None:
    """Versions 1 to 3 held their bounds in the search's memory. Where that only steered, its `lower` was a guess."""
    if run is None:
        return None
    bracket = run["bracket"]["fields"]
    lower, witness = -math.inf if bracket["refuted"] else float(bracket["lower"]), None
    if bracket.get("tangent") is not None and not bracket["refuted"]:
        tangent = bracket["tangent"]["fields"]
        witness = Tangent(_vector(tangent["x"]), _vector(tangent["y"]["array"]).numpy(), lower)
    claim = None if bracket.get("steers") and witness is not None else lower
    return SavedBounds(claim, float(bracket["stored"]["fields"]["upper"]), _numbers(losses), witness)


def _vector(packed: Any) -> Tensor:
    return unpack(packed, {}, _CPU).double().flatten()


def _numbers(values: Any) -> np.ndarray | None:
    return None if values is None else np.array(list(values), dtype=float)


def _seal(state: Mapping[str, Any]) -> str:
    """A checksum of everything else in the checkpoint."""

    def text(value: Any) -> Any:
        if isinstance(value, Mapping):
            return sorted((key, repr(text(item))) for key, item in value.items() if key != "seal")
        if isinstance(value, list | tuple):
            return list(map(text, value))
        return hash_tensors([value]) if isinstance(value, Tensor) else value

    return hashlib.sha256(repr(text(state)).encode()).hexdigest()
