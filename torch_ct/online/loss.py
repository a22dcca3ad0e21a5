"""The worst-group loss for mini-batch training of a whole network."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import nn

FORMAT_VERSION = 1
_LOG_FLOOR = math.log(1e-6)


class GroupDROLoss(nn.Module):
    """Online group DRO (Sagawa et al., 2020): a weighted mean of the groups' losses that leans toward the worst.

    Call it as `criterion(per_sample_losses, group_ids)` and train on the result with any optimizer. It certifies
    nothing. Each call in train mode multiplies a group's weight by `exp(step_size * (loss + offset))` and normalizes.
    In eval mode the weights stay still, and the result is the weighted mean over the groups in the batch.

    A group missing from a batch counts with its latest loss, and its term is scaled up by how rarely it appears, so
    that it gets its full weight on average. No weight falls below 1e-6 of the largest. A batch with a loss that is
    not finite leaves the state as it was.

    Args:
        num_groups: Group ids run from 0 to `num_groups - 1`.
        step_size: How fast the weights move. Zero gives group-balanced training.
        offsets: One number per group, added to its loss when the weights are updated, such as C / sqrt(size).
        process_group: Pool each batch over these ranks, which must all make every call in train mode. Each gets the
            pooled loss, and the mean of their gradients, which DDP takes, is its gradient.
    """

    format_version: torch.Tensor
    log_weights: torch.Tensor
    latest_losses: torch.Tensor
    appearances: torch.Tensor
    updates: torch.Tensor
    offsets: torch.Tensor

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
        zeros = torch.zeros(num_groups, dtype=torch.float32)
        shifts = zeros if offsets is None else torch.as_tensor(offsets).detach().to(zeros)
        if shifts.shape != zeros.shape or not shifts.isfinite().all():
            raise ValueError(f"offsets must be {num_groups} finite numbers, one per group; got {offsets!r}")
        self.num_groups = int(num_groups)
        self.step_size = float(step_size)
        self.process_group = process_group
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.register_buffer("log_weights", zeros.clone())
        self.register_buffer("latest_losses", zeros.clone())
        self.register_buffer("appearances", zeros.long())
        self.register_buffer("updates", torch.tensor(0))
        self.register_buffer("offsets", shifts.clone(), persistent=False)

    @property
    def weights(self) -> torch.Tensor:
        """The groups' current weights, which sum to 1."""
        return self.log_weights.softmax(0)

    def forward(self, per_sample_losses: torch.Tensor, group_ids: torch.Tensor | Sequence[int]) -> torch.Tensor:
        pooled = self.training and self.process_group is not None
        try:
            sums, counts = self._group_sums(per_sample_losses, group_ids)
        except (TypeError, ValueError):
            if pooled:  # the other ranks are waiting in this reduction
                device = getattr(per_sample_losses, "device", self.log_weights.device)
                nothing = torch.zeros(self.num_groups, device=device)
                self._pool(nothing, nothing, failed=True)
            raise
        if pooled:
            sums, counts = self._pool(sums, counts)
        if self.log_weights.device != sums.device:
            with torch.inference_mode(False):  # the state must stay writable after a first call in validation
                self.to(sums.device)

        losses, present = sums / counts.clamp(min=1), counts > 0
        if not self.training:
            weights = self.weights * present
            return (weights * losses).sum() / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        self._update(losses.detach().float(), present)
        rarity = self.updates.clamp(min=1) / self.appearances.clamp(min=1)
        return (self.weights * rarity * losses).sum()

    def extra_repr(self) -> str:
        return f"num_groups={self.num_groups}, step_size={self.step_size}"

    def _group_sums(self, losses: torch.Tensor, group_ids: Any) -> tuple[torch.Tensor, torch.Tensor]:
        if not isinstance(losses, torch.Tensor):
            raise TypeError(f"per_sample_losses must be a tensor; got {type(losses).__name__}")
        try:
            ids = torch.as_tensor(group_ids, device=losses.device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"group_ids must be integers from 0 to {self.num_groups - 1}: {error}") from error
        if ids.is_floating_point() and ids.numel():
            raise TypeError(f"group_ids must be integers, not {ids.dtype}. The losses are the first argument.")
        losses, ids = (part[:, 0] if part.shape[1:] == (1,) else part for part in (losses, ids.long()))
        if losses.ndim != 1 or losses.shape != ids.shape:
            raise ValueError(
                f"per_sample_losses has shape {tuple(losses.shape)} and group_ids {tuple(ids.shape)}; each needs one "
                "entry per row. Compute the losses with reduction='none', and average over any other dimension."
            )
        if (outside := (ids < 0) | (ids >= self.num_groups)).any():
            raise ValueError(f"group id {int(ids[outside][0])} is outside 0 to {self.num_groups - 1}")
        losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
        zeros = losses.new_zeros(self.num_groups)
        return zeros.index_add(0, ids, losses), zeros.index_add(0, ids, torch.ones_like(losses))

    def _pool(
        self, sums: torch.Tensor, counts: torch.Tensor, failed: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Sums and counts over all ranks. The sums carry this rank's gradient, times the size that DDP divides by."""
        totals = torch.cat([sums.detach(), counts, counts.new_tensor([failed])]).double()
        dist.all_reduce(totals, group=self.process_group)
        if totals[-1] and not failed:
            raise ValueError("another rank passed GroupDROLoss a bad batch; its error names the cause")
        all_sums, all_counts = totals[:-1].to(sums.dtype).chunk(2)
        return all_sums + (sums - sums.detach()) * dist.get_world_size(self.process_group), all_counts

    def _update(self, losses: torch.Tensor, present: torch.Tensor) -> None:
        """Exponentiated gradient ascent. It branches with `where`, so that it never waits for the device."""
        latest = torch.where(present, losses, self.latest_losses)
        seen = present | (self.appearances > 0)
        scores = latest + self.offsets
        known = self.weights * seen
        # Centred on the weighted mean, so that a group not yet seen keeps its share.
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

        return super()._apply(move, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        version = int(state_dict.get(f"{prefix}format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise ValueError(f"GroupDROLoss state has format_version {version}; this torch_ct reads {FORMAT_VERSION}")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
