"""Sum a batch's losses within each group and over the ranks, without waiting for the device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_ct.driver.ranks import Ranks
from torch_ct.problem.parameters import float64_device
from torch_ct.problem.warn import warn
from torch_ct.rows.tables import as_array

Sums = tuple[Tensor, Tensor]  # each group's sum of losses, and its number of rows


def pooled_sums(own: Callable[[], Sums], num_groups: int, process_group: Any, device: torch.device) -> Sums:
    """The sums over all ranks of what `own` returns. If it refuses one rank's batch, every rank raises.

    The result carries this rank's gradient, times the number of ranks, by which DDP divides.
    """
    if process_group is None:
        return own()
    ranks = Ranks(process_group)
    try:
        sums, counts = own()
    except (TypeError, ValueError):  # the other ranks are waiting in the reduction
        ranks.sum(torch.full((2 * num_groups + 1,), torch.nan, dtype=torch.float64, device=float64_device(device)))
        raise
    parts = torch.cat([sums.detach(), counts, counts.new_zeros(1)])  # the last entry is NaN on a rank that failed
    totals = ranks.sum(parts.to(float64_device(parts.device)).double())
    message = "another rank passed a bad batch of losses and groups; its error names the cause"
    if not _holds(totals[-1] == 0, message):
        raise ValueError(message)
    all_sums, all_counts = totals[:-1].to(sums.dtype).to(sums.device).chunk(2)
    return all_sums + (sums - sums.detach()) * ranks.size, all_counts


def is_recomputing() -> bool:
    """Whether a backward pass is running this code again, as activation checkpointing does."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1


def warn_if_apart(name: str) -> bool:
    """Warn if `name`, which has no process group, runs as one of several ranks. Return whether it does."""
    among_others = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    if among_others:
        warn(
            f"{name} has process_group=None, so each of the {dist.get_world_size()} ranks goes its own way. "
            "torch.distributed.group.WORLD is None until the group exists: read it after init_process_group, "
            "or in Lightning's setup()."
        )
    return among_others


def group_sums(losses: Tensor, group_ids: Any, num_groups: int) -> Sums:
    """Each group's sum of losses and number of rows, in float32 or wider."""
    losses, ids = _read_batch(losses, group_ids)
    inside = (ids >= 0) & (ids < num_groups)
    if not _holds(inside.all(), f"a group id is outside 0 to {num_groups - 1}"):
        raise ValueError(f"group id {int(ids[~inside][0])} is outside 0 to {num_groups - 1}")
    ids = torch.where(inside, ids, -1).to(losses.device, non_blocking=losses.is_cuda)
    # Where the check cannot run, a bad id makes the loss NaN, which leaves the weights as they were.
    return checked_sums(losses.masked_fill(ids < 0, torch.nan), ids.clamp(min=0), num_groups)


def checked_sums(losses: Tensor, ids: Tensor, num_groups: int) -> Sums:
    """`group_sums` for a vector of losses, and as many ids that are known to be in range."""
    losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
    zeros, ids = losses.new_zeros(num_groups), ids.to(losses.device, non_blocking=losses.is_cuda)
    return zeros.index_add(0, ids, losses), zeros.index_add(0, ids, torch.ones_like(losses))


def _read_batch(losses: Any, group_ids: Any) -> tuple[Tensor, Tensor]:
    if not isinstance(losses, Tensor):
        raise TypeError(f"per_sample_losses must be a tensor; got {type(losses).__name__}")
    try:
        if not isinstance(group_ids, Tensor | np.ndarray | list | tuple):  # these stay within a compiled graph
            group_ids = as_array(group_ids, "group_ids").tolist()
        ids = group_ids if isinstance(group_ids, Tensor) else torch.as_tensor(group_ids, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"group_ids must be integers: {error}") from error
    if ids.is_floating_point() and ids.numel():
        raise TypeError(f"group_ids must be integers, not {ids.dtype}. The losses are the first argument.")
    losses, ids = (part[:, 0] if part.shape[1:] == (1,) else part for part in (losses, ids.long()))
    if losses.ndim != 1 or losses.shape != ids.shape:
        raise ValueError(
            f"per_sample_losses has shape {tuple(losses.shape)} and group_ids {tuple(ids.shape)}; each needs one "
            "entry per row. Compute the losses with reduction='none', and average over any other dimension."
        )
    return losses, ids


def _holds(condition: Tensor, message: str) -> bool:
    """False if `condition` is known at once to fail, as on the CPU.

    On CUDA and in compiled code it becomes an assertion that fails with `message` when the device reaches it.
    """
    if torch.compiler.is_compiling() or condition.is_cuda:
        torch._assert_async(condition, message)
        return True
    return not condition.is_cpu or bool(condition.tolist())
