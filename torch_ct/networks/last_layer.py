"""Find the linear layer that makes a model's output, and read the features that enter it."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from torch_ct.networks.batches import output_tensor, run_model

# What may stand between the head and the output without changing which class wins.
_LINKS: tuple[Callable[[torch.Tensor], torch.Tensor], ...] = (
    lambda logits: logits,
    lambda logits: logits.log_softmax(-1),
    lambda logits: logits.softmax(-1),
    torch.sigmoid,
)


def find_head(model: nn.Module, inputs: Any) -> str:
    """The name of the `nn.Linear` whose output the model returns for this batch, as it is or as probabilities.

    Order of definition proves nothing, so each candidate's output is replaced by a marker, which must come out.
    """
    layers = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    output = output_tensor(run_model(model, inputs))
    for name, layer in reversed(layers.items()):
        if layer.out_features == (output.shape[-1] if output.ndim > 1 else 1):
            calls, marked = _trace(model, layer, inputs, mark=True)
            if len(calls) == 1 and _shows(calls[0][1], output_tensor(marked)):
                return name
    raise ValueError(
        f"no nn.Linear in this {type(model).__name__} produces its output, of shape {tuple(output.shape)}. If the "
        "logits come from one linear layer and are changed afterwards, pass that layer as head=. Otherwise use "
        "extract_features and fit_head."
    )


def check_head(model: nn.Module, head: nn.Module) -> nn.Linear:
    """Refuse a head whose fitted weights could not be written back, or would not mean what was fitted."""
    if not isinstance(head, nn.Linear) or type(head).forward is not nn.Linear.forward:
        raise TypeError(f"head must be a plain nn.Linear; got {type(head).__name__}")
    if all(module is not head for module in model.modules()):
        raise ValueError("head must be a layer of the model")
    if not isinstance(head.weight, nn.Parameter):
        raise TypeError("the head's weight is computed from other tensors; remove its parametrization or pruning first")
    own = set(head.parameters())
    for name, module in model.named_modules():
        if module is not head and own.intersection(module.parameters(recurse=False)):
            raise ValueError(f"the head shares a parameter with {name!r}, which a new head would change; untie them")
    return head


def head_features(model: nn.Module, head: nn.Linear, inputs: Any) -> torch.Tensor:
    """What enters `head`, with one row per sample."""
    calls, output = _trace(model, head, inputs, mark=False)
    if len(calls) != 1:
        raise ValueError(f"the model calls the head {len(calls)} times in a forward pass; it must call it once")
    features, marker = calls[0]
    if features.shape[1:].numel() == head.in_features:
        return features
    positions = _picked_positions(marker, output_tensor(output))
    if positions is None:
        raise ValueError(
            f"the head's input has shape {tuple(features.shape)}, but one row of features per sample is needed. "
            "For a prediction per token or pixel, flatten the features and use fit_head."
        )
    return features[torch.arange(len(features), device=features.device), positions]


def _trace(
    model: nn.Module, layer: nn.Linear, inputs: Any, mark: bool
) -> tuple[list[tuple[torch.Tensor, torch.Tensor]], Any]:
    """Each call's input and output, and the model's output. Outputs for a whole sequence are always marked."""
    calls = []

    def hook(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: torch.Tensor) -> torch.Tensor:
        is_sequence = output.shape[1:].numel() != layer.out_features
        if mark or is_sequence:
            order = torch.randperm(output.numel(), generator=torch.Generator().manual_seed(0))
            dtype = torch.promote_types(output.dtype, torch.float32) if is_sequence else output.dtype
            output = (4 * order / output.numel() - 3).view(output.shape).to(output.device, dtype)
        calls.append((args[0] if args else kwargs["input"], output))
        return output.clone()

    with ExitStack() as stack:
        stack.enter_context(layer.register_forward_hook(hook, with_kwargs=True))
        if "torch._dynamo" in sys.modules:  # code that is already compiled ignores new hooks
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        return calls, run_model(model, inputs)


def _shows(marker: torch.Tensor, output: torch.Tensor) -> bool:
    if marker.numel() != output.numel():
        return _picked_positions(marker, output) is not None
    tolerance = 8 * torch.finfo(marker.dtype).eps
    flat = output.flatten().to(marker.dtype)
    return any(torch.allclose(link(marker).flatten(), flat, rtol=tolerance, atol=tolerance) for link in _LINKS)


def _picked_positions(marker: torch.Tensor, output: torch.Tensor) -> torch.Tensor | None:
    """Decoder classifiers score every token and return one token's scores. Which one, in each row, if that is so."""
    if marker.ndim != 3 or output.shape != marker[:, 0].shape:
        return None
    matches = (marker == output[:, None]).all(-1)
    return matches.int().argmax(1) if (matches.sum(1) == 1).all() else None
