"""The worst-group loss for mini-batch training of a whole network."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import nn

from torch_ct.online.pooling import group_sums, is_recomputing, pooled_sums, warn_if_apart

FORMAT_VERSION = 1
_LOG_FLOOR = math.log(1e-6)  # of a weight over the largest, so that a group which was easy for long can recover


class GroupDROLoss(nn.Module):
    """Online group DRO (Sagawa et al., 2020): a weighted mean of the groups' losses that leans toward the worst.

    Call it as `criterion(per_sample_losses, group_ids)` and train on the result with any optimizer. It certifies
    nothing. Each call in train mode multiplies a group's weight by `exp(step_size * (loss + offset))` and normalizes.
    In eval mode the weights stay still, and the result is the weighted mean over the groups in the batch.

    A group missing from a batch counts with its latest loss, and its term is scaled up by how rarely it appears, so
    that it gets its full weight on average. A group that has never occurred has no weight, and no other falls below
    1e-6 of the largest. A batch with a loss that is not finite leaves the state as it was.

    Args:
        num_groups: Group ids run from 0 to `num_groups - 1`.
        step_size: How fast the weights move. Zero gives group-balanced training.
        offsets: One number per group, added to its loss when the weights are updated, such as C / sqrt(size).
        process_group: Pool each batch over these ranks, which must all make every call in train mode. Each gets the
            pooled loss, and the mean of their gradients, which DDP takes, is its gradient.

    Examples:
        >>> import torch
        >>> from torch_ct import GroupDROLoss
        >>> criterion = GroupDROLoss(num_groups=2, step_size=0.5)
        >>> loss = criterion(torch.tensor([0.2, 0.4, 2.0]), torch.tensor([0, 0, 1]))
        >>> criterion.weights.round(decimals=2)
        tensor([0.3000, 0.7000])
    """

    format_version: torch.Tensor
    log_weights: torch.Tensor
    latest_losses: torch.Tensor
    appearances: torch.Tensor
    updates: torch.Tensor
    offsets: torch.Tensor
    _may_lack_group = False  # made before any process group existed, when `dist.group.WORLD` is still None

    def __init__(
        self,
        num_groups: int,
        step_size: float = 0.01,
        offsets: Sequence[float] | torch.Tensor | None = None,
        *,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        super().__init__()
        if not isinstance(num_groups, int | Integral) or num_groups < 1:
            raise ValueError(f"num_groups must be a positive integer; got {num_groups!r}")
        if not isinstance(step_size, float | Real) or not 0 <= float(step_size) < math.inf:
            raise ValueError(f"step_size must be a finite number, zero or more; got {step_size!r}")
        self.num_groups = int(num_groups)
        self.step_size = float(step_size)
        self.process_group = process_group
        self._may_lack_group = process_group is None and dist.is_available() and not dist.is_initialized()
        self._given_offsets = _read_offsets(offsets, self.num_groups)
        for name, value in self._initial_state(torch.get_default_device()).items():
            self.register_buffer(name, value, persistent=name != "offsets")

    @property
    def weights(self) -> torch.Tensor:
        """The groups' current weights, which sum to 1. Once training has begun, a group not yet seen has none."""
        absent = (self.appearances == 0) & (self.updates > 0)
        return self.log_weights.masked_fill(absent, -math.inf).softmax(0)

    def forward(self, per_sample_losses: torch.Tensor, group_ids: torch.Tensor | Sequence[int]) -> torch.Tensor:
        """Weight a batch's losses.

        Args:
            per_sample_losses: One loss for each row.
            group_ids: Each row's group.

        Returns:
            The weighted loss as a scalar tensor. The call does not wait for the device.
        """
        if self.training and self._may_lack_group and not torch.compiler.is_compiling():
            self._may_lack_group = self.process_group is None and not warn_if_apart("GroupDROLoss")
        sums, counts = pooled_sums(
            lambda: group_sums(per_sample_losses, group_ids, self.num_groups),
            self.num_groups,
            self.process_group if self.training else None,
            getattr(per_sample_losses, "device", self.log_weights.device),
        )
        if self.log_weights.device != sums.device or self.offsets.device != sums.device:
            with torch.inference_mode(False):  # the state must stay writable after a first call in validation
                self._leave_meta(sums.device)
                self.to(sums.device)

        losses, present = sums / counts.clamp(min=1), counts > 0
        if not self.training:
            weights = self.log_weights.softmax(0) * present
            return (weights * losses).sum() / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        if not is_recomputing():
            self._update(losses.detach().float(), present)
        rarity = self.updates.clamp(min=1) / self.appearances.clamp(min=1)
        return (self.weights * rarity * losses).sum()

    def extra_repr(self) -> str:
        return f"num_groups={self.num_groups}, step_size={self.step_size}"

    def reset_parameters(self) -> None:
        """Return to equal weights, and forget the losses seen so far."""
        for name, value in self._initial_state(self.log_weights.device).items():
            self.get_buffer(name).copy_(value)

    def __setattr__(self, name: str, value: Any) -> None:
        """`from_pretrained` builds modules on the meta device, and then assigns their buffers.

        It marks those that it read from the checkpoint. The others are uninitialized memory, and start afresh here.
        """
        old = self.__dict__.get("_buffers", {}).get(name)
        if old is not None and old.is_meta and not getattr(value, "_is_hf_initialized", False):
            value = self._initial_state(value.device)[name]
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the process group, which cannot be copied."""
        memo[id(self.process_group)] = self.process_group
        memo[id(self)] = twin = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def _initial_state(self, device: torch.device) -> dict[str, torch.Tensor]:
        zeros = torch.zeros(self.num_groups, dtype=torch.float32, device=device)
        return {
            "format_version": torch.tensor(FORMAT_VERSION, device=device),
            "log_weights": zeros,
            "latest_losses": zeros.clone(),
            "appearances": zeros.long(),
            "updates": torch.tensor(0, device=device),
            "offsets": zeros.new_tensor(self._given_offsets),
        }

    def _leave_meta(self, device: torch.device) -> None:
        """Give the buffers that hold no values yet their initial ones."""
        for name in [name for name, buffer in self.named_buffers(recurse=False) if buffer.is_meta]:
            self._buffers[name] = self._initial_state(device)[name]

    def _update(self, losses: torch.Tensor, present: torch.Tensor) -> None:
        """Exponentiated gradient ascent. It branches with `where`, so that it never waits for the device."""
        latest = torch.where(present, losses, self.latest_losses)
        seen = present | (self.appearances > 0)
        scores = latest + self.offsets
        known = self.log_weights.softmax(0) * seen
        # Centred on the weighted mean, so that a group which comes late enters at an equal share.
        ascent = (scores - (known * scores).sum() / known.sum()) * seen
        stepped = self.log_weights + self.step_size * ascent
        usable = stepped.isfinite().all() & present.any()
        self.log_weights.copy_(torch.where(usable, (stepped - stepped.max()).clamp(min=_LOG_FLOOR), self.log_weights))
        self.latest_losses.copy_(torch.where(usable, latest, self.latest_losses))
        self.appearances += present & usable
        self.updates += usable

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """Follow a parent module's device but not its dtype: small steps vanish in half precision."""

        def move(tensor: torch.Tensor) -> torch.Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        without_values = [name for name, buffer in self.named_buffers(recurse=False) if buffer.is_meta]
        super()._apply(move, recurse)
        for name in without_values:  # `to_empty` has left uninitialized memory in them
            self._buffers[name] = self._initial_state(self.get_buffer(name).device)[name]
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        saved = {name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict}
        saved = {name: value for name, value in saved.items() if not value.is_meta}
        version = int(saved.get("format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise ValueError(f"GroupDROLoss state has format_version {version}; this torch_ct reads {FORMAT_VERSION}")
        if saved:
            self._leave_meta(next(iter(saved.values())).device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _read_offsets(offsets: Sequence[float] | torch.Tensor | None, num_groups: int) -> list[float]:
    """As plain numbers, which survive the meta device."""
    if offsets is None:
        return [0.0] * num_groups
    if isinstance(offsets, torch.Tensor) and offsets.is_meta:
        raise ValueError("offsets is on the meta device, so it has no values. Pass a list, or a tensor on the CPU.")
    values = torch.as_tensor(offsets, device="cpu").detach().float()
    if values.shape != (num_groups,) or not values.isfinite().all():
        raise ValueError(f"offsets must be {num_groups} finite numbers, one per group; got {offsets!r}")
    return values.tolist()
