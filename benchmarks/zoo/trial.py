"""Refit one model, and judge the result by running that model. The judge uses nothing of torch_ct's."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

import torch_ct
from benchmarks.zoo.models import CLASSES, ROWS, Build

WEIGHT_DECAY = 0.1
AGREEMENT = 1e-4  # between a group's certified loss and the float32 model's own, on a batch of another size
LABELS, GROUPS = torch.arange(ROWS) % CLASSES, torch.arange(ROWS) // (ROWS // 2)


@dataclass(frozen=True)
class Outcome:
    """`verdict` is "certified", "uncertified", "refused" (with advice, and no change), "wrong" or "crashed"."""

    verdict: str
    detail: str
    error: float | None = None
    seconds: float = 0.0


def trial(build: Build) -> Outcome:
    began = time.process_time()
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            verdict = _judge(*build())
        except Exception as error:
            verdict = "crashed", f"{type(error).__name__}: {error}", None
    return Outcome(*verdict, seconds=time.process_time() - began)


def _judge(model: nn.Module, inputs: Any) -> tuple[str, str, float | None]:
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    halves = [slice(0, ROWS // 2), slice(ROWS // 2, ROWS)]
    loader = [(_rows(inputs, half), LABELS[half], GROUPS[half]) for half in halves]
    try:
        certificate = torch_ct.refit_head(model, loader, WEIGHT_DECAY).certificate
    except (ValueError, TypeError) as refusal:
        if _changed_layers(model, before):
            return "wrong", f"refused, but changed {_changed_layers(model, before)}", None
        has_advice = "head=" in str(refusal) or "fit_head" in str(refusal)
        return "refused" if has_advice else "crashed", str(refusal), None
    with torch.no_grad():
        output = model.eval()(**inputs).logits if isinstance(inputs, dict) else model.eval()(inputs)
    losses = F.cross_entropy(output.double(), LABELS, reduction="none")
    error = max(abs(float(losses[group == GROUPS].mean()) - loss) for group, loss in certificate.losses.items())
    layers = _changed_layers(model, before)
    only_heads = all(len(model.get_submodule(name).weight) == CLASSES for name in layers)
    verdict = (
        "wrong" if not error <= AGREEMENT or not only_heads else "certified" if certificate.certified else "uncertified"
    )
    return verdict, " and ".join(layers), error


def _rows(inputs: Any, rows: slice) -> Any:
    return {name: tensor[rows] for name, tensor in inputs.items()} if isinstance(inputs, dict) else inputs[rows]


def _changed_layers(model: nn.Module, before: dict[str, torch.Tensor]) -> list[str]:
    changed = (name for name, tensor in model.state_dict().items() if not torch.equal(tensor, before[name]))
    return sorted({name.rpartition(".")[0] for name in changed})
