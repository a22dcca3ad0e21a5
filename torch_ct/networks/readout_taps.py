"""Read the tensors that pass through a backbone's layers, and pool each to one vector per row."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

INPUT = ":input"  # after a layer's name: what enters the layer, in place of what leaves it
_FEATURE_KEYS = (
    "sentence_embedding", "image_embeds", "text_embeds", "pooler_output", "last_hidden_state", "token_embeddings",
    "hidden_states", "features", "out",
)  # fmt: skip

Reader = Callable[[Any], None]


@dataclass(frozen=True)
class Tap:
    """A place in the backbone, and which dimensions of the tensor there count rows and channels."""

    name: str
    row_dim: int
    channel_dim: int
    width: int

    def pool(self, values: Tensor, tokens: Tensor | None) -> Tensor:
        """The mean over pixels, or over the `tokens` that are not padding, in float32 at least."""
        if values.is_nested:  # nn.TransformerEncoder packs its rows when it has a mask
            return torch.stack([row.mean(0, dtype=_wide(row.dtype)) for row in values.unbind()])
        values = values.movedim((self.row_dim, self.channel_dim), (0, -1))
        if values.shape[-1] != self.width:
            raise ValueError(
                f"layer {self.name!r} gives {values.shape[-1]} channels for these inputs, and gave {self.width} for "
                "example_inputs"
            )
        dtype = _wide(values.dtype)
        if values.ndim == 2:
            return values.to(dtype)
        if values.ndim > 3 or tokens is None:
            return values.mean(tuple(range(1, values.ndim - 1)), dtype=dtype)
        if tokens.shape != values.shape[:2]:
            raise ValueError(
                f"layer {self.name!r} gives {values.shape[1]} tokens a row, but the attention mask has shape "
                f"{tuple(tokens.shape)}. Name layers that keep the mask's length with layers=, or leave the mask out."
            )
        keep = tokens.to(values.device)[..., None]
        return torch.where(keep, values, 0).sum(1, dtype=dtype) / keep.sum(1).clamp(min=1)  # padding may hold NaN


def takes_samples(backbone: nn.Module) -> bool:
    """Hugging Face's speech models take a mask of samples, and can turn it into one of their transformer's frames."""
    return hasattr(backbone, "_get_feature_vector_attention_mask")


def features_in(value: Any) -> Tensor | None:
    """The tensor of features in what a layer takes or returns, if there is one."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else None
    if isinstance(value, (tuple, list)):  # torch 2.9 cannot compile a union of types
        parts = list(value[:1])
    elif isinstance(value, Mapping):
        parts = [value[key] for key in _FEATURE_KEYS if key in value]
    else:
        parts = [getattr(value, key, None) for key in _FEATURE_KEYS] if hasattr(value, "__dict__") else []
    for part in parts:
        features = features_in(part)
        if features is not None:
            return features
    return None


def run_reading(backbone: nn.Module, readers: Mapping[str, Reader], run: Callable[[], Any]) -> Any:
    """Call `run`, and meanwhile hand each reader what passes the place of its name. No hook outlives the call."""
    removers = []
    try:
        for name, reader in readers.items():
            layer = backbone.get_submodule(name.removesuffix(INPUT))
            removers.append(_attach(layer, reader, before=name.endswith(INPUT)))
        return run()
    finally:
        for remove in reversed(removers):
            remove()


def _attach(layer: nn.Module, reader: Reader, before: bool) -> Callable[[], None]:
    """Hook `reader` to the layer, and return the function that takes it off."""
    thread = None if torch.compiler.is_dynamo_compiling() else threading.get_ident()

    def hook(_: nn.Module, *passing: Any) -> None:
        if thread is None or torch.compiler.is_dynamo_compiling() or thread == threading.get_ident():
            reader(passing[-1])

    if thread is not None:
        return (layer.register_forward_pre_hook if before else layer.register_forward_hook)(hook).remove
    # torch.compile cannot trace the registration of a hook, but it can trace the exchange of the whole table.
    attribute = "_forward_pre_hooks" if before else "_forward_hooks"
    hooks = getattr(layer, attribute)
    setattr(layer, attribute, OrderedDict({**hooks, -1 - len(hooks): hook}))
    # torch 2.9 puts the old table back as a plain dict, which takes no more hooks. An empty one can be a new one.
    return partial(setattr, layer, attribute, hooks if len(hooks) else OrderedDict())


def _wide(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32
