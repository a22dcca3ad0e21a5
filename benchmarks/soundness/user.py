"""The user's side of a case: a model, its data and its losses, in plain PyTorch."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ct
from benchmarks.soundness.cases import Case
from benchmarks.soundness.judge import Claim

BUDGET = 5000  # passes
ROW_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross_entropy": lambda scores, targets: F.cross_entropy(scores, targets, reduction="none"),
    "logistic": lambda scores, targets: F.binary_cross_entropy_with_logits(scores, targets, reduction="none"),
    "mse": lambda scores, targets: F.mse_loss(scores, targets, reduction="none"),
    "huber": lambda scores, targets: F.huber_loss(scores, targets, reduction="none"),
    "linear": lambda scores, targets: -scores * targets,
}
_UNCERTAINTIES = {
    "cvar": torch_ct.CVaR,
    "chi_square": torch_ct.ChiSquarePenalty,
    "l1": torch_ct.L1Penalty,
    "kl": torch_ct.KLPenalty,
}
# Each keeps the width. RMSNorm's default epsilon follows the dtype, so in float64 it is another function.
_BACKBONES: dict[str | None, Callable[[int], list[nn.Module]]] = {
    None: lambda width: [],
    "mlp": lambda width: [nn.Linear(width, 6), nn.LayerNorm(6), nn.ReLU(inplace=True), nn.Linear(6, width), nn.Tanh()],
    "cnn": lambda width: [
        *(nn.Unflatten(1, (1, width)), nn.Conv1d(1, 2, 3, padding=1), nn.BatchNorm1d(2), nn.GELU()),
        *(nn.Conv1d(2, 1, 1), nn.Flatten(), nn.Dropout()),
    ],
    "rms_norm": lambda width: [nn.RMSNorm(width)],
    "readout": lambda width: [nn.Linear(width, 3), nn.Tanh(), nn.Linear(3, 2), nn.Softplus()],
}


class Refused(Exception):
    """The library declined a case with a trap, and left the model alone."""


class User:
    """`model` is left in training mode, as it would be in a training script. `case` follows every edit."""

    def __init__(self, case: Case) -> None:
        self.case, self.dtype = case, getattr(torch, case.dtype)
        self.inputs = torch.tensor(case.features, dtype=self.dtype)
        self.targets = torch.tensor(case.targets, dtype=torch.int64 if case.loss == "cross_entropy" else self.dtype)
        self.groups = torch.tensor(case.members.argmax(1) if (case.members.sum(1) == 1).all() else case.members)
        self._shares = torch.tensor(case.members * case.scales / case.members.sum(0))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(case.seed)
            self.model = self._build()

    def _build(self) -> nn.Module:
        case, width = self.case, self.inputs.shape[1]
        backbone = nn.Sequential(*_BACKBONES[case.options.backbone](width)).to(self.dtype).requires_grad_(False)
        if case.options.backbone == "readout":
            model = torch_ct.Readout(backbone, self.inputs[:8], len(case.start))
            zero = np.zeros((len(case.start), model.head.in_features + 1))
            self.case = case.but(start=zero, anchor=zero, bias=True)
            return model
        head = linear(case, case.start, self.dtype)
        if case.options.trap == "hook":
            head.register_forward_hook(lambda module, inputs, output: output / 3)
        if case.options.trap == "tied":
            backbone.extend([nn.Linear(width, len(case.start)), nn.Tanh(), nn.Linear(len(case.start), width)])
            backbone.to(self.dtype).requires_grad_(False)[-1].weight.data = head.weight.data.T
        return nn.Sequential(OrderedDict(backbone=backbone, head=head))

    def loader(self) -> Iterable[Any]:
        data, options = (self.inputs, self.targets, self.groups), self.case.options
        if options.shuffle:
            generator = torch.Generator().manual_seed(self.case.seed)
            return DataLoader(TensorDataset(*data), options.batch_size, shuffle=True, generator=generator)
        return list(zip(*(part.split(options.batch_size) for part in data), strict=True))

    def row_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        losses = ROW_LOSSES[self.case.loss](outputs.squeeze(1), targets)
        if self.case.options.unproved:
            self.logged = losses.mean().item()
        return losses

    def group_losses(self, outputs: Tensor) -> Tensor:
        return self.row_losses(outputs, self.targets).double() @ self._shares

    @torch.no_grad()
    def edit(self) -> None:
        """Change something in place, as the case's `edit` says."""
        edit = self.case.options.edit
        if edit == "targets":
            self.targets.copy_(self.targets.roll(1))
            self.case = self.case.but(targets=np.roll(self.case.targets, 1))
        elif edit == "inputs":
            self.inputs[::2].neg_()
        elif edit == "backbone":
            for tensor in self.model.backbone.state_dict().values():
                tensor.mul_(2)
        elif edit == "head":
            self.model.head.weight.mul_(0.5)

    def claim(self, certificate: torch_ct.Certificate, promoted: bool = False) -> Claim:
        """With `promoted`, the certificate is about the backbone as run in float64, and not about stored features."""
        outputs, case = self.run(promoted)
        return claim_of(case, certificate, matrix(self.model.head), outputs)

    def run(self, promoted: bool = False) -> tuple[Tensor, Case]:
        """The model's outputs, and the case on the features that enter its head."""
        outputs, features = self._forward(self.model, self.inputs)
        if promoted and self.case.options.backbone is not None:
            features = self._forward(copy.deepcopy(self.model).double(), self.inputs.double())[1]
        return outputs, self.case.but(features=features.double().numpy())

    @torch.no_grad()
    def _forward(self, model: nn.Module, inputs: Tensor) -> tuple[Tensor, Tensor]:
        features: list[Tensor] = []
        with model.head.register_forward_pre_hook(lambda _, arguments: features.append(arguments[0])):
            # Copies, as a DataLoader makes: a slice's alignment in memory can change the last bit of a product.
            outputs = [model.eval()(batch.clone()) for batch in inputs.split(self.case.options.batch_size)]
        model.train()
        return torch.cat(outputs), torch.cat(features)

    @contextmanager
    def refusable(self) -> Iterator[None]:
        """Around a call of the library. An error is fair if the case has a trap and the model is as it was."""
        if self.case.options.trap is None:
            yield
            return
        before = copy.deepcopy(self.model.state_dict())
        try:
            yield
        except (ValueError, TypeError) as error:
            if all(torch.equal(tensor, before[name]) for name, tensor in self.model.state_dict().items()):
                raise Refused from error
            raise


def uncertainty(case: Case) -> Any:
    return None if case.dual == "simplex" else _UNCERTAINTIES[case.dual](case.strength, reference=case.reference)


def linear(case: Case, x: np.ndarray, dtype: torch.dtype = torch.float64) -> nn.Linear:
    width = x.shape[1] - case.bias
    layer = nn.Linear(width, len(x), case.bias, dtype=dtype)
    layer.weight.data = torch.tensor(x[:, :width], dtype=dtype)
    if case.bias:
        layer.bias.data = torch.tensor(x[:, width].tolist(), dtype=dtype)
    return layer


def matrix(layer: nn.Linear) -> Tensor:
    return torch.column_stack([layer.weight] if layer.bias is None else [layer.weight, layer.bias]).detach()


def claim_of(case: Case, certificate: torch_ct.Certificate, x: Tensor, outputs: Tensor) -> Claim:
    pinned = [1.0] * (case.entry == "constrained")
    weights = [certificate.weights[group] for group in sorted(certificate.weights)]
    return Claim(
        case,
        certificate.lower,
        certificate.upper,
        x.double().numpy(),
        outputs.detach().double().numpy(),
        np.array(pinned + weights) if weights else None,
        np.array(pinned + certificate.settings["multiplier_caps"]) if pinned else case.high,
        certificate.status.value,
        certificate.convexity.value,
        certificate.gradient_calls + certificate.value_calls,
    )
