"""The note in which a fitted layer keeps its labels, for `evaluate` and `HeadGap`, as long as it keeps its weights.

It holds plain values, so copies and pickles of the layer carry it, and open without this package.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_ct.networks.calling import SHAPE_ERRORS
from torch_ct.problem.warn import warn
from torch_ct.rows.options import KINKED_LOSSES, USUAL_IGNORE_INDEX, is_explicit

_NOTE = "torch_ct_labels"
_DTYPES = torch.float64, torch.float32, torch.float16, torch.bfloat16
_LEAST_STEP = 2**-24  # of float16, which rounds small weights to a multiple of it


def note_labels(layer: Any, classes: np.ndarray | None, ignore_index: int | None, settings: Mapping[str, Any]) -> None:
    """The note knows the weights by each output's largest one. The bias is left out, since users shift it.

    Of the fit's `settings` it keeps a loss that is never a default, with its quantile.
    """
    places = layer.weight.detach().flatten(1).abs().argmax(1).tolist()
    note = {"classes": None if classes is None else classes.tolist(), "places": places, "weights": _at(layer, places)}
    if ignore_index is None or is_explicit(ignore_index):
        note["ignore_index"] = ignore_index and int(ignore_index)
    if settings.get("loss") in KINKED_LOSSES:
        note["scoring"] = {"loss": settings["loss"], "quantile": settings.get("quantile")}
    vars(layer)[_NOTE] = note


def doubt_labels(model: nn.Module) -> None:
    """For training by a loss that reads labels in its own way. It may give the very same weights other labels."""
    for layer, note in _notes(model):
        if any(parameter.requires_grad for parameter in layer.parameters()):
            vars(layer)[_NOTE] = note | {"weights": None}


def noted_classes(model: nn.Module, outputs: int, labels: set[Hashable], refits: bool) -> list[Hashable] | None:
    """A call that `refits` the head starts afresh with numbers, so that its result does not hang on an earlier one."""
    for layer, note in _notes(model):
        if len(names := note["classes"] or []) != max(2, outputs):
            continue
        if are_numbers(labels) and (refits or not labels or names == list(range(len(names)))):
            return None
        if are_numbers(labels) and not labels <= set(names):
            if are_numbers(names):  # beside text, numbers can only be positions
                warn(f"targets has labels outside the fit's {names[:20]}, so label i means output i. Pass classes=.")
            return None
        return names if _still_holds(layer, "classes", names[:20]) else None
    return None


def noted_ignore_index(model: nn.Module, classes: Any) -> int | None:
    """The fit's, unless the caller lists it among the `classes`."""
    for layer, note in _notes(model)[:1]:
        if "ignore_index" in note and note["ignore_index"] not in list(() if classes is None else classes):
            return (
                note["ignore_index"]
                if _still_holds(layer, "ignore_index", note["ignore_index"])
                else USUAL_IGNORE_INDEX
            )
    return USUAL_IGNORE_INDEX


def noted_loss(model: nn.Module) -> dict[str, Any]:
    """The fit's `loss` and `quantile`, or nothing if the default loss serves."""
    for layer, note in _notes(model)[:1]:
        if "scoring" in note and _still_holds(layer, "loss", repr(note["scoring"]["loss"])):
            return note["scoring"]
    return {}


def are_numbers(labels: Any) -> bool:
    return all(isinstance(label, int | float) for label in labels)


def _notes(model: nn.Module) -> list[tuple[nn.Module, dict[str, Any]]]:
    return [(layer, vars(layer)[_NOTE]) for layer in model.modules() if _NOTE in vars(layer)][::-1]


def _at(layer: Any, places: list[int]) -> list[float]:
    return layer.weight.detach().flatten(1)[list(range(len(places))), places].tolist()


def _is_cast(weights: list[float], noted: list[float]) -> bool:
    """Whether the weights are the noted ones rounded to some dtype. A training step, however small, is no rounding."""
    new, old = torch.tensor([weights, noted], dtype=torch.float64, device="cpu")
    return any(
        new.to(dtype).double().equal(new) and new.allclose(old, torch.finfo(dtype).eps, _LEAST_STEP)
        for dtype in _DTYPES
    )


def _still_holds(layer: nn.Module, option: str, value: Any) -> bool:
    """New weights may have been trained on the same labels or on others, and only the user knows which."""
    note = vars(layer)[_NOTE]
    with suppress(*SHAPE_ERRORS):  # the weight may have been resized, sharded or offloaded
        if note["weights"] and _is_cast(_at(layer, note["places"]), note["weights"]):
            return True
    warn(
        f"the head was fitted with {option}={value}, but has been trained or given new weights since, so that is "
        f"no longer assumed. Pass {option}= to say what holds now."
    )
    return False
