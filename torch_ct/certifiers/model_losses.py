"""A model and its closures as they are right now, with a fingerprint that tells when their data has changed."""

import math
import random
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.methods.probes import noise
from torch_ct.oracles.closures.losses import ClosureLosses
from torch_ct.oracles.closures.pieces import Closures, Pieces
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.distributed.sharding import ShardedLosses
from torch_ct.oracles.isolation import undisturbed
from torch_ct.oracles.parameters import Parameters
from torch_ct.oracles.precision import Precision, ordinary_torch
from torch_ct.problem.labels import check_group_count, in_order, plain, positions_in
from torch_ct.problem.objective import check_parameter_count, per_group
from torch_ct.problem.warn import warn

Source = Callable[[], tuple[Pieces, np.ndarray | None]]  # this rank's pieces, and its rows in each group if known


def closure_source(closures: Any, group_sizes: Any, ranks: Ranks, argument: str) -> Source:
    def source() -> tuple[Pieces, np.ndarray | None]:
        pieces = Closures(closures, argument)
        if pieces.names:
            check_group_count(len(pieces.names))
            pieces.names = [plain(name) for name in pieces.names]
        if group_sizes is None:
            if ranks.size > 1:
                raise ValueError("with process_group, pass group_sizes: this rank's number of rows in each group")
            return pieces, None
        by_name = isinstance(group_sizes, Mapping)
        if pieces.names is None:
            pieces.names = list(map(plain, group_sizes) if by_name else range(len(group_sizes)))
        known = {name: rows for name, rows in group_sizes.items() if rows or name in pieces.names} if by_name else None
        sizes = per_group(group_sizes if known is None else known, pieces.names, "group_sizes")
        if (sizes < 0).any():
            raise ValueError(f"group_sizes is negative for {pieces.names[int(sizes.argmin())]!r}")
        pieces.skipped = {name for name, rows in zip(pieces.names, sizes, strict=True) if not rows}
        return pieces, sizes

    return source


def trainable(model: nn.Module) -> dict[str, Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}; pass the model, not its parameters")
    tensors: dict[str, Tensor] = {name: p for name, p in model.named_parameters() if p.requires_grad}
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor) or not tensor.is_floating_point():
            raise TypeError(f"the parameter {name!r} must be real and initialized; run a lazy module once first")
    count = sum(tensor.numel() for tensor in tensors.values())
    if not count:
        raise ValueError("model has no parameter that requires grad")
    check_parameter_count(count)
    return tensors


class ModelLosses:
    """Construction is a collective, and makes `passes` gradient passes (one, unless the losses overflow).

    The fingerprint is the vector of losses at `probe`, a random point near the start. The start itself would not do:
    at zero, most losses are the same for all data.
    """

    def __init__(self, model: nn.Module, source: Source, ranks: Ranks, oracle_error: float) -> None:
        self.model, self.ranks, self.oracle_error = model, ranks, oracle_error
        self.parameters = Parameters(list(trainable(model).values()))
        self.passes = 0
        with self.evaluating():
            self.start = ranks.broadcast(self.parameters.read())
            if not self.start.isfinite().all():
                raise ValueError("the model's parameters hold NaN or inf")
            if ranks.size > 1:
                self.parameters.write(self.start)
            pieces, own_sizes = ranks.together(source)
            self._precision = Precision(self.parameters)
            local = ClosureLosses(pieces, self._precision)
            for radius in (0.1, 1e-4, 1e-8, 0.0):
                self.probe = self._near_start(radius)
                own = ranks.together(lambda: local.survey(self.probe))
                self.passes += 1
                self._combine(local, own, own_sizes)
                if np.isfinite(self.fingerprint).all():
                    break
            else:
                name = self.names[int(np.argmin(np.isfinite(self.fingerprint)))]
                raise ValueError(f"the loss of {name!r} is NaN or inf. Is its group empty, or its data not finite?")
            modes, roundoffs = zip(*ranks.gather((self._precision.mode, self._precision.roundoff)), strict=True)
            self.roundoff = max(roundoffs)
            if "native" in modes:
                self._precision.mode = "native"
            self.losses = ShardedLosses(local, ranks, self.start, len(self.names))
        if len(self.names) > 1 and len(set(self.fingerprint.tolist())) == 1:
            warn(
                "all groups have identical losses. If their closures were made in a loop, they all captured its last "
                "group: bind it, as in `lambda g=g: ...`."
            )

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with ordinary_torch(self.parameters.home), undisturbed(self.model):
            yield

    def reproduces(self, probe: Tensor, fingerprint: np.ndarray) -> bool:
        """Whether the losses at `probe` are still `fingerprint`. A collective, and one pass."""
        with self.evaluating():
            # Generators are restored after every call, so random closures would repeat unless they are moved on.
            random.random(), np.random.random(), torch.rand(1), torch.rand(1, device=self.parameters.home)
            losses = self.losses.lead(lambda: self.losses.values(probe).cpu().numpy())
        return np.allclose(losses, fingerprint, rtol=1e-11 + 2 * self.roundoff, atol=2 * self.oracle_error)

    def inputs_changed(self) -> bool:
        """A free but partial test: it sees tensors that were written to in place."""
        return self._precision.audit.inputs_changed()

    def forget_input_changes(self) -> None:
        self._precision.audit.forget_changes()

    def _near_start(self, radius: float) -> Tensor:
        size = self.start.abs() + 1 / math.sqrt(len(self.start))
        return self.parameters.round(self.start + radius * size * noise(len(self.start), 0).to(self.start.device))

    def _combine(self, local: ClosureLosses, own: np.ndarray, own_sizes: np.ndarray | None) -> None:
        """Agree on the groups, and weigh this rank's means by its share of each group's rows."""
        rows = np.ones(len(own)) if own_sizes is None else own_sizes
        shards = self.ranks.gather((local.names, rows, np.where(rows > 0, own, 0.0)))
        everyone = in_order(name for names, _, _ in shards for name in names)
        # The user's own order is that of the first rank which names every group.
        self.names: list[Hashable] = next((names for names, _, _ in shards if len(names) == len(everyone)), everyone)
        check_group_count(len(self.names))
        sizes, self.fingerprint = np.zeros(len(self.names)), np.zeros(len(self.names))
        for names, counts, _ in shards:
            sizes[positions_in(names, self.names)] += counts
        self.sizes = None if own_sizes is None else sizes
        sizes = np.where(sizes > 0, sizes, 1.0)
        for names, counts, means in shards:
            positions = positions_in(names, self.names)
            self.fingerprint[positions] += counts / sizes[positions] * means
        positions = positions_in(local.names, self.names)
        local.place(len(self.names), positions, rows / sizes[positions])
