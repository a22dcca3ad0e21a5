"""The layers of a model that act as its linear head, and the only code that writes to them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_ct.networks.rounding import exact
from torch_ct.problem.flags import ordinary_torch
from torch_ct.problem.hashing import plain_parts

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_HEAD_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


class UnfitHeadError(ValueError, TypeError):
    """The error for a layer that cannot serve as the head.

    Says why a layer cannot be refitted with a certificate that is true of the model.
    """


class Weights(NamedTuple):
    """A linear map: `weight` is outputs x features."""

    weight: Tensor
    bias: Tensor | None

    def state_dict(self) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in self._asdict().items() if tensor is not None}

    def apply(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The logits in float64 on the CPU, and for each row the size of the numbers that make them up."""
        weight, rows = exact(self.weight), exact(features)
        bias = weight.new_zeros(len(weight)) if self.bias is None else exact(self.bias)
        logits = rows @ weight.T + bias
        sizes = (rows.square() @ weight.square().T).sqrt() + bias.abs() + logits.abs()
        return logits, sizes.amax(-1, keepdim=True)


@dataclass(frozen=True)
class HeadRun:
    """How a model really runs its head: on `device`, and in `dtype`, which under autocast is not that of the weights.

    A head that `convolves` has TF32 flags of its own. `slack` is 0 if this gives the model's own outputs. If the model
    rounds again, as when it pools the logits in half precision, `slack` is the relative error that this may add.
    """

    dtype: torch.dtype
    device: torch.device
    convolves: bool = False
    slack: float = 0.0

    def __call__(self, weight: Tensor, bias: Tensor | None, features: Tensor) -> Tensor:
        """The outputs for rows of stored features, as the model computes them."""
        features, weight = (part.to(self.dtype).to(self.device) for part in (features, weight))
        bias = None if bias is None else bias.to(self.dtype).to(self.device)
        with ordinary_torch(self.device):
            if self.convolves and len(features):
                return nn.functional.conv1d(features.T, weight[..., None], bias).T
            return nn.functional.linear(features, weight, bias)

    def error(self, weight: Tensor, bias: Tensor | None, features: Tensor) -> Tensor:
        """For each row, how far any of the model's own outputs may be from those. In float64, on the CPU."""
        return self.slack * (1 + Weights(weight, bias).apply(features)[1][:, 0])


class Head:
    """A model's linear head.

    One layer, or several whose outputs the model averages, as distilled networks do.

    Several layers are one linear map with one bias, on their features side by side and divided by their number.
    """

    def __init__(self, model: nn.Module, names: tuple[str, ...]) -> None:
        self.model, self.names = model, names
        self.layers: list[Any] = [model.get_submodule(name) for name in names]
        for layer in self.layers:
            _check_writable(layer)
        if len({layer.bias is None for layer in self.layers}) > 1:
            raise UnfitHeadError("only some of the head's layers have a bias")

    @property
    def outputs(self) -> int:
        return len(self.layers[0].weight)

    @property
    def parameters(self) -> list[Tensor]:
        return [part for layer in self.layers for part in (layer.weight, layer.bias) if part is not None]

    def run_in(self, dtype: torch.dtype, slack: float = 0.0) -> HeadRun:
        return HeadRun(dtype, self.parameters[0].device, isinstance(self.layers[0], _CONVOLUTIONS), slack)

    def read(self) -> Weights:
        """A copy of the present weights."""
        weight = torch.cat([layer.weight.detach().flatten(1) for layer in self.layers], 1)
        biases = [layer.bias.detach() for layer in self.layers if layer.bias is not None]
        return Weights(weight, torch.stack(biases).mean(0) if biases else None)

    def split(self, weights: Weights) -> list[Weights]:
        """Each layer's part of the map."""
        parts = weights.weight.split([layer.weight.shape[1] for layer in self.layers], 1)
        return [Weights(part, weights.bias) for part in parts]

    @contextmanager
    def holding(self, weights: Weights, keep: bool = False) -> Iterator[None]:
        """Write `weights`, and refuse if that changes anything else. They stay only with `keep`, and if nothing raises.

        Weights that do not stay are written past autograd, so a graph that waits for its backward pass stays valid.
        """
        before = self._other_sums()
        with self.writing(weights, keep):
            if changed := [name for name, total in self._other_sums().items() if total != before[name]]:
                raise UnfitHeadError(
                    f"the head shares a parameter with {changed[0][0]!r}, which a new head would change. Untie them: "
                    "give the head its own copy, as in `head.weight = nn.Parameter(head.weight.detach().clone())`."
                )
            yield

    @contextmanager
    def writing(self, weights: Weights, keep: bool = False) -> Iterator[None]:
        """`holding` without its pass over the whole model, for a head that is known to share nothing."""
        saved = [parameter.detach().clone() for parameter in self.parameters]
        values = [part for layer in self.split(weights) for part in layer if part is not None]
        stays = False
        try:
            self._write(values, tracked=False)
            yield
            stays = keep
        finally:
            self._write(values if stays else saved, tracked=stays)

    def _write(self, values: list[Tensor], tracked: bool) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            with torch.inference_mode(parameter.is_inference()), torch.no_grad():
                (parameter if tracked else parameter.data).copy_(value.reshape(parameter.shape))
        torch.clear_autocast_cache()  # or an open autocast block would go on using its copy of the old weights

    def _other_sums(self) -> Mapping[tuple[str, str], float]:
        return {
            (owner, name): sum(float(part.detach().sum(dtype=torch.float32).nan_to_num()) for part in parts)
            for owner, module in self.model.named_modules()
            if all(module is not layer for layer in self.layers)
            for name, tensor in chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
            if not tensor.is_meta and not nn.parameter.is_lazy(tensor)
            if (parts := [part for part in plain_parts(tensor) if part.dtype in _HEAD_DTYPES])
        }


def could_be_head(layer: nn.Module) -> bool:
    """Whether this is a linear layer or a 1 x 1 convolution. Only running it tells whether it acts as one."""
    if isinstance(layer, _CONVOLUTIONS):
        return set(layer.kernel_size) == {1} and layer.groups == 1
    return isinstance(layer, nn.Linear)


def channel_axis(layer: nn.Module) -> int:
    return 1 if isinstance(layer, _CONVOLUTIONS) else -1


def name_of(model: nn.Module, head: Any) -> str:
    """The name of the layer that the user passed as `head`, itself or by name."""
    modules = dict(model.named_modules(remove_duplicate=False))
    if isinstance(head, str) and head not in modules:
        linear = [name for name, module in modules.items() if could_be_head(module)]
        raise ValueError(f"head={head!r} is not a layer of the model, whose last linear layers are {linear[-5:]}")
    layer = modules[head] if isinstance(head, str) else head
    if not could_be_head(layer):
        parts = set(layer.modules()) if isinstance(layer, nn.Module) else set()
        inner = [name for name, module in modules.items() if could_be_head(module) and module in parts]
        advice = f" The linear layers inside it are {inner[-5:]}." if inner else ""
        raise TypeError(f"head must be an nn.Linear or a 1 x 1 convolution; got {type(layer).__name__}.{advice}")
    names = [name for name, module in modules.items() if module is layer]
    if not names:
        raise ValueError("head must be a layer of the model")
    return names[0]


def _check_writable(layer: Any) -> None:
    if getattr(layer, "_is_fsdp_managed_module", False):
        raise UnfitHeadError("the head is part of a model that FSDP shards; refit an unsharded copy of that model")
    for name in ("weight", "bias"):
        tensor = getattr(layer, name)
        if tensor is not None and not isinstance(tensor, nn.Parameter):
            raise UnfitHeadError(
                f"the head's {name} is computed from other tensors; remove its parametrization or pruning first"
            )
        if tensor is not None and (
            tensor.is_meta or tensor.dtype not in _HEAD_DTYPES or hasattr(tensor, "__tensor_flatten__")
        ):
            raise UnfitHeadError(f"the head's {name} is offloaded or quantized; give the model an ordinary nn.Linear")
