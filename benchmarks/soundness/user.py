"""The user's side of a case: a model, its data and its losses, in plain PyTorch."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ct
from benchmarks.soundness.belongings import Damaged, watching
from benchmarks.soundness.cases import HEADS, LOADERS, Case
from benchmarks.soundness.habits import MAY_BE_REFUSED, REFUSED, Accident, hidden_zero
from benchmarks.soundness.models import BACKBONES, Network, autocast, exactly
from tests.devices.choice import open_device, tf32

Result = TypeVar("Result")

BUDGET = 5000  # passes
_UNCERTAINTIES = {
    "cvar": torch_ct.CVaR,
    "chi_square": torch_ct.ChiSquarePenalty,
    "l1": torch_ct.L1Penalty,
    "kl": torch_ct.KLPenalty,
}
_LOGS: dict[str | None, Callable[[Tensor, Tensor], object]] = {
    "item": lambda outputs, losses: losses.sum().item(),
    "accuracy": lambda outputs, losses: (outputs.argmax(1) == 0).float().mean(),
    "numpy": lambda outputs, losses: losses.detach().float().cpu().numpy(),
}
_NO_CAP = 1e30


class Refused(Exception):
    """The library declined a case that it may decline, and left the model alone."""


@dataclass(slots=True)
class _Slotted:
    case: Case


class _Augmenting:
    """A loader that adds new noise to its inputs at every pass."""

    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return ((inputs + 0.3 * torch.randn_like(inputs), *rest) for inputs, *rest in self._batches)


class User:
    """`model` is left in training mode, as it would be in a training script. `case` follows every edit.

    The losses read `case` and `cap` at each call, as closures read the variables that they captured.
    """

    def __init__(self, case: Case) -> None:
        options, case = case.options, case.but(scales=case.scales.copy())
        self._holder = _Slotted(case) if "slots_edited" in options.habits else SimpleNamespace(case=case)
        self.habits, self.accident = options.habits, Accident(options.habits, case.seed)
        self.dtype, self.device = getattr(torch, case.dtype), open_device(options.device)
        home = "cpu" if options.data_on_host else self.device
        self.inputs = torch.tensor(case.features, dtype=self.dtype).to(home)
        self.targets = torch.tensor(case.targets, dtype=torch.int64 if case.loss == "cross_entropy" else self.dtype)
        self.targets = self.targets.to(home)
        self.groups = torch.tensor(case.members.argmax(1) if (case.members.sum(1) == 1).all() else case.members)
        if options.infer_groups:
            self.groups = self.groups.float()
            self.groups[:: 2 if options.infer_groups == "some" else 1] = torch.nan
        with torch.random.fork_rng(devices=[], device_type="cpu"):
            torch.manual_seed(case.seed)
            self.model = self._readout() if options.backbone == "readout" else Network(case, self.device)
        self.is_draft = options.edit == "cap" or (options.edit == "flag" and options.rate_gap)
        self._first_weight = self.model.head.weight.detach().clone()
        self.cap = 0.5 * (1 + float(np.linalg.norm(case.start)))
        self._domain = 4 * self.cap
        self._others = self._state(lambda name: not name.startswith("head."))

    @property
    def case(self) -> Case:
        return self._holder.case

    @case.setter
    def case(self, case: Case) -> None:
        self._holder.case = case

    def _readout(self) -> nn.Module:
        case = self.case
        backbone = nn.Sequential(*BACKBONES["readout"](case.width)).to(self.dtype).to(self.device)
        model = torch_ct.Readout(backbone, self.inputs[:8].to(self.device), len(case.start))
        zero = np.zeros((len(case.start), model.head.in_features + 1))
        self.case = case.but(start=zero, anchor=zero, bias=True)
        return model

    def loader(self) -> Iterable[Any]:
        return _Augmenting(self._plain_loader()) if "augmenting_loader" in self.habits else self._plain_loader()

    def _plain_loader(self) -> Iterable[Any]:
        data, options = (self.inputs, self.targets, self.groups), self.case.options
        if options.shuffle:
            generator = torch.Generator().manual_seed(self.case.seed)
            return DataLoader(TensorDataset(*data), options.batch_size, shuffle=True, generator=generator)
        return list(zip(*(part.split(options.batch_size) for part in data), strict=True))

    def batches(self) -> list[np.ndarray]:
        """The row numbers of each batch of a loader that does not shuffle. Other entries run all the rows at once."""
        rows, size = np.arange(len(self.inputs)), self.case.options.batch_size
        return np.split(rows, range(size, len(rows), size)) if self.case.entry in LOADERS else [rows]

    def forward(self, rows: np.ndarray) -> Tensor:
        """On a copy, as a DataLoader makes, in the user's layout: both can change the last bit of a product."""
        inputs = self.inputs[torch.tensor(rows, device="cpu")].to(self.device)
        return self.model(inputs.T.contiguous().T if self.case.options.storage == "array" else inputs)

    def loss(self, outputs: Tensor, targets: Tensor, reduction: str = "none") -> Tensor:
        options = self.case.options
        losses = self._plain_loss(outputs, targets, reduction)
        if options.logs in _LOGS:
            self.logged = _LOGS[options.logs](outputs, losses)
        if options.edit == "cap":  # it is zero at the start, near it, and at the optimum that it allows
            losses = losses + 10 * F.relu((self.model.head.weight - self._first_weight).norm() - self.cap)
        if "hidden_choice" in self.habits:
            zeros = hidden_zero(outputs, self.case.seed)
            losses = losses + (zeros if reduction == "none" else zeros.sum())
        if "raises_far_away" in self.habits and (self.model.head.weight - self._first_weight).norm() > self._domain:
            raise ValueError("the weights are outside the loss's domain")
        return self.accident(losses)

    def _plain_loss(self, outputs: Tensor, targets: Tensor, reduction: str) -> Tensor:
        kind, options = self.case.loss, self.case.options
        smoothing, scores = options.label_smoothing, outputs[:, 0]
        if kind == "cross_entropy":
            weight = None if options.class_weight is None else outputs.new_tensor(options.class_weight)
            return F.cross_entropy(outputs, targets, weight, reduction=reduction, label_smoothing=smoothing)
        if kind == "logistic":
            soft = targets + smoothing * (0.5 - targets) if smoothing else targets
            return F.binary_cross_entropy_with_logits(scores, soft, reduction=reduction)
        if kind == "linear":
            return -scores * targets
        if kind in ("hinge", "quantile"):
            misses, q = targets - scores, options.quantile
            losses = F.relu(1 - (2 * targets - 1) * scores) if q is None else (q * misses).maximum((q - 1) * misses)
            return losses.mean() if reduction == "mean" else losses
        if options.logs == "branch":  # Huber's loss, with each row's case chosen in Python
            residuals = scores - targets
            is_small = torch.tensor([abs(r) < 1 for r in residuals.tolist()], dtype=torch.bool, device=scores.device)
            losses = torch.where(is_small, residuals.square() / 2, residuals.abs() - 0.5)
            return losses.mean() if reduction == "mean" else losses
        return {"mse": F.mse_loss, "mae": F.l1_loss, "huber": F.huber_loss}[kind](scores, targets, reduction=reduction)

    def group_losses(self, outputs: Tensor) -> Tensor:
        """Every constant in them is exact."""
        case, losses = self.case, self.loss(outputs, self.targets)
        if case.options.device.endswith("mps"):
            members = losses.new_tensor(case.members)
            return (losses[:, None] * members).sum(0) / members.sum(0) * float(case.scales[0])
        return losses.double() @ torch.tensor(case.members * case.scales / case.members.sum(0), device=losses.device)

    @torch.no_grad()
    def edit(self) -> None:
        """Change something in place, as the case's `edit` says."""
        case, edit, self.is_draft = self.case, self.case.options.edit, False
        if edit == "targets":
            self.targets.copy_(self.targets.roll(1))
            self.case = case.but(targets=np.roll(case.targets, 1))
        elif edit == "inputs":
            self.inputs[::2].neg_()
        elif edit == "backbone":
            for tensor in self.model.backbone.state_dict().values():
                tensor.mul_(2)
            self._others = self._state(self._others.__contains__)
        elif edit == "head":
            self.model.head.weight.mul_(0.5)
        elif edit == "scale":
            self.case = case.but(scales=case.scales / 4)
        elif edit == "array":
            np.divide(case.scales, 4, out=case.scales)
        elif edit == "autocast":
            self.case = case.but(options=replace(case.options, autocast="call"))
        elif edit == "cap":
            self.cap = _NO_CAP
        elif edit == "flag" and not case.options.rate_gap:
            smoothed = replace(case.options, label_smoothing=0.5)
            self.case = case.but(loss="huber") if case.loss == "mse" else case.but(options=smoothed)

    def has_loaded(self, saver: "User") -> None:
        """A checkpoint holds every trainable parameter, and loading it sets them all, whether they are used or not."""
        trainable = {name for name, parameter in self.model.named_parameters() if parameter.requires_grad}
        self._others |= {name: values for name, values in saver._others.items() if name in trainable}

    def moved(self) -> tuple[str, ...]:
        """The tensors outside the head that the library has changed."""
        return () if self.case.options.trap == "tied" else self._changed(self._others)

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Around a call of the library."""
        options, before = self.case.options, self._state(bool)
        try:
            with watching(self.model), ExitStack() as stack:
                stack.callback(setattr, self.accident, "is_armed", False)
                self.accident.is_armed = True
                if "second_thread" in self.habits:
                    stack.callback(stack.enter_context(ThreadPoolExecutor(1)).submit(_another_job).result)
                if options.autocast == "call":
                    stack.enter_context(autocast(options, self.device))
                if options.default_device:
                    stack.enter_context(self.device)
                stack.enter_context(self.tf32(allowed=True))
                yield
        except (ValueError, TypeError) as error:
            if self._may_refuse(error) and not self._changed(before):
                raise Refused from error
            raise

    def call(self, work: Callable[[], Result]) -> Result:
        """Call the library. A call that an accident strikes may fail in any way, and is then made again."""
        had_struck = self.accident.has_struck
        try:
            with self.calling():
                result = work()
            if had_struck or not self.accident.has_struck:
                return result
        except (Exception, KeyboardInterrupt) as error:
            if had_struck or not self.accident.has_struck or isinstance(error, Damaged):
                raise
        return self.call(work)

    def tf32(self, allowed: bool) -> AbstractContextManager[None]:
        """On CUDA, allow what the user has set: TF32 in convolutions, and with `options.tf32` in products."""
        return tf32(self.case.options.device, products=allowed and self.case.options.tf32, convolutions=allowed)

    def _may_refuse(self, error: Exception) -> bool:
        options = self.case.options
        names_autocast = options.autocast and self.case.entry in HEADS and re.search("autocast|half", str(error))
        causes = [words for habit, words in (REFUSED | MAY_BE_REFUSED).items() if habit in self.habits]
        causes += ["l1= needs losses that are proved convex"] * bool(self.habits)
        return bool(options.trap or names_autocast or any(words in str(error) for words in causes))

    def _state(self, is_wanted: Callable[[str], object]) -> dict[str, np.ndarray]:
        return {name: exactly(tensor) for name, tensor in self.model.state_dict().items() if is_wanted(name)}

    def _changed(self, before: dict[str, np.ndarray]) -> tuple[str, ...]:
        now = self._state(before.__contains__)
        return tuple(name for name in before if not np.array_equal(now[name], before[name]))


def _another_job() -> None:
    """A certifier on a model of its own, which draws no random numbers."""
    model, inputs = nn.Module(), torch.arange(6.0)
    model.weight = nn.Parameter(torch.zeros(()))
    torch_ct.GroupDROCertifier(model, [lambda: (model.weight * inputs - 1).square().mean()], 1.0).step()


def uncertainty(case: Case) -> Any:
    return None if case.dual == "simplex" else _UNCERTAINTIES[case.dual](case.strength, reference=case.reference)
