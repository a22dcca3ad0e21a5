"""The user's models: frozen backbones, and many ways to write one linear head."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.soundness.cases import Case, Options
from benchmarks.soundness.habits import HEAD_CALLS, in_a_thread, layers_of

# Each keeps the width. RMSNorm's default epsilon follows the dtype, so in float64 it is another function.
BACKBONES: dict[str | None, Callable[[int], list[nn.Module]]] = {
    None: lambda width: [],
    "mlp": lambda width: [nn.Linear(width, 6), nn.LayerNorm(6), nn.ReLU(inplace=True), nn.Linear(6, width), nn.Tanh()],
    "cnn": lambda width: [
        *(nn.Unflatten(1, (1, width)), nn.Conv1d(1, 2, 3, padding=1), nn.BatchNorm1d(2), nn.GELU()),
        *(nn.Conv1d(2, 1, 1), nn.Flatten(), nn.Dropout()),
    ],
    "rms_norm": lambda width: [nn.RMSNorm(width)],
    "readout": lambda width: [nn.Linear(width, 3), nn.Tanh(), nn.Linear(3, 2), nn.Softplus()],
}
_STAGED_ROWS = 1000  # more than any case has


class Network(nn.Module):
    """`head(backbone(inputs))`, on the device of the case."""

    def __init__(self, case: Case, device: torch.device) -> None:
        super().__init__()
        self.options, self.device = case.options, device
        options, dtype, outputs, width = case.options, getattr(torch, case.dtype), len(case.start), case.width
        layers = BACKBONES[options.backbone](width)
        if options.trap == "tied":
            layers += [nn.Linear(width, outputs), nn.Tanh(), nn.Linear(outputs, width)]
        self.backbone = nn.Sequential(*layers).to(dtype).requires_grad_(options.unused in ("cached", "no_grad"))
        self.head = linear(case, case.start, dtype)
        if options.unused == "spare":
            self.spare = nn.Linear(width, 2, dtype=dtype)
        self.habits = layers_of(options.habits, width, case.seed).to(dtype)
        self.to(device)
        if options.trap == "tied":
            self.backbone[-1].weight.data = self.head.weight.data.T
        elif options.trap == "hook":
            self.head.register_forward_hook(lambda module, inputs, output: output / 3)
        elif options.trap or options.style:
            self.head = Head(self.head, options.trap or options.style)
        for habit in [habit for habit in options.habits if habit in HEAD_CALLS][:1]:
            self.head.forward = partial(HEAD_CALLS[habit], self.head.forward)

    def forward(self, inputs: Tensor) -> Tensor:
        if "worker_thread" in self.options.habits:
            return in_a_thread(self._outputs, inputs)
        if self.options.autocast != "model":
            return self._outputs(inputs)
        with autocast(self.options, self.device):
            return self._outputs(inputs).float()

    def _outputs(self, inputs: Tensor) -> Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.options.unused != "no_grad"):
            features = self.backbone(inputs)
        return self.head(self.habits(features))


class Head(nn.Linear):
    """Every method is the layer's usual function, written another way. Only `stale_cache` is not."""

    def __init__(self, layer: nn.Linear, way: str) -> None:
        super().__init__(layer.in_features, layer.out_features, bias=False)
        self.weight, self.bias, self.way = layer.weight, layer.bias, way
        self.old_view, self.old_alias = self.weight[:], self.weight.detach()
        self.old_array = self.old_alias.numpy() if way == "numpy" else None
        self.stage = self.weight.new_zeros(_STAGED_ROWS, layer.out_features)
        self.kept: dict[object, Tensor] = {}

    def forward(self, features: Tensor) -> Tensor:
        return getattr(self, self.way)(features)

    def in_place(self, features: Tensor) -> Tensor:
        """It writes to results, through views of them, and to a constant after its use."""
        products, half = F.linear(features, self.weight), len(features) // 2
        outputs, ones = torch.zeros_like(products), torch.zeros_like(products)
        outputs[:half] = products[:half]
        transposed = outputs.T
        outputs[half:].sub_(products[half:]).neg_()
        outputs += ones
        ones.add_(1)
        products.zero_()
        if self.bias is not None:
            transposed += self.bias[:, None]
        return outputs

    def views(self, features: Tensor) -> Tensor:
        rows = self.weight.view(-1).split(self.in_features)
        products = torch.stack([features @ row for row in rows]).T
        return products if self.bias is None else products + self.bias.expand_as(products)

    def einsum(self, features: Tensor) -> Tensor:
        if self.bias is None:
            return torch.einsum("ni,oi->no", features, self.weight)
        whole = torch.cat([self.weight, self.bias[:, None]], 1)
        return torch.einsum("ni,oi->no", F.pad(features, (0, 1), value=1.0), whole)

    def view(self, features: Tensor) -> Tensor:
        return F.linear(features, self.old_view, self.bias)

    def alias(self, features: Tensor) -> Tensor:
        return self._with_half_the_gradient(features, self.old_alias)

    def detach(self, features: Tensor) -> Tensor:
        return self._with_half_the_gradient(features, self.weight.detach())

    def numpy(self, features: Tensor) -> Tensor:
        return self._with_half_the_gradient(features, torch.from_numpy(self.old_array))

    def cache(self, features: Tensor) -> Tensor:
        return self._cached(features, key=(self.weight._version, torch.is_grad_enabled()))

    def stale_cache(self, features: Tensor) -> Tensor:
        return self._cached(features, key=None)

    def buffer(self, features: Tensor) -> Tensor:
        self.stage = self.stage.detach()
        return self.stage[: len(features)].copy_(super().forward(features)).clone()

    def _with_half_the_gradient(self, features: Tensor, alias: Tensor) -> Tensor:
        return F.linear(features, (self.weight + alias) / 2, self.bias)

    def _cached(self, features: Tensor, key: object) -> Tensor:
        if key not in self.kept:
            self.kept = {key: self.weight.clone()}
        return F.linear(features, self.kept[key], self.bias)


def autocast(options: Options, device: torch.device, enabled: bool = True) -> torch.autocast:
    return torch.autocast(device.type, getattr(torch, options.half), enabled=enabled)


def linear(case: Case, x: np.ndarray, dtype: torch.dtype = torch.float64) -> nn.Linear:
    width = x.shape[1] - case.bias
    layer = nn.Linear(width, len(x), case.bias, dtype=dtype)
    layer.weight.data = torch.tensor(x[:, :width], dtype=dtype)
    if case.bias:
        layer.bias.data = torch.tensor(x[:, width].tolist(), dtype=dtype)
    return layer


def matrix(layer: nn.Linear) -> np.ndarray:
    return exactly(torch.column_stack([layer.weight] if layer.bias is None else [layer.weight, layer.bias]))


def exactly(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().copy()
