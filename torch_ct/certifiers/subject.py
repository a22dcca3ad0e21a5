"""A model and its closures as they are right now: their program, and the problem that it is part of."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.certifiers.sources import Source
from torch_ct.driver.ranks import Ranks
from torch_ct.driver.run import Controls
from torch_ct.driver.sharding import ShardedLosses
from torch_ct.driver.subject import Previewed, Recorded
from torch_ct.kernels.losses import HeadLosses
from torch_ct.kernels.matching import match_head
from torch_ct.kernels.split import HeadSplit
from torch_ct.kernels.tape_split import TapeSplit
from torch_ct.methods.probes import noise
from torch_ct.problem.isolation import Scene
from torch_ct.problem.objective import describe_anchor, unwrapped
from torch_ct.problem.parameters import Parameters, refuse_sharded
from torch_ct.problem.problem import ROUNDOFF, Problem
from torch_ct.problem.regularizer import ALMOST_FREE, Ridge, checked_decays, spread, strength_of_each
from torch_ct.problem.repeats import FLOAT32_EPSILON, order_error, same_numbers
from torch_ct.problem.split import Split
from torch_ct.problem.tolerance import Passes
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import Weighting
from torch_ct.proof.checker import Bounds
from torch_ct.proof.pieces import Pieces
from torch_ct.proof.program import NEAR_ZERO, Program
from torch_ct.proof.rounding import Comparison, Precision, native_roundoff
from torch_ct.proof.store import Store
from torch_ct.proof.trial_points import TrialPoints
from torch_ct.rows.labels import check_group_count, in_order, positions_in

_PROBE_RADII = (0.1, 1e-4, 1e-8, 0.0)  # relative to the start; the next is tried when the losses overflow
_RANDOM = (
    "the losses are random: two evaluations at the same parameters differ, so no bound can hold. Remove augmentation, "
    "sampling, dropout that ignores eval mode, and drop_last with shuffling. Shuffling alone is fine, unless a row's "
    "loss depends on the rest of its batch. If the noise is bounded, declare it as oracle_error."
)
_CAUSE = (
    "The code keeps state between calls, such as a cache of something made from the parameters, or depends on whether "
    "gradients are on; or the data changed during the call. The model is as it was."
)


@dataclass(frozen=True)
class Task:
    """What a certifier was asked to do. The user may edit the model, the source and the decay at any time.

    `anchor` holds a flat vector for each trainable parameter.
    """

    model: nn.Module
    source: Source
    weighting: Callable[["ModelSubject"], Weighting]
    weight_decay: Callable[[], float | Mapping[str, float]]
    l1: float | Mapping[str, float]
    anchor: Mapping[str, Tensor] | None
    oracle_error: float
    controls: Controls
    ranks: Ranks


class Likeness(IntEnum):
    """How a new recording compares with an earlier one."""

    SAME = 0  # the same operations and constants
    CLOSE = 1  # the same losses where they were tried, which proves nothing about other points
    DIFFERENT = 2


def trainable(model: nn.Module) -> dict[str, Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}; pass the model, not its parameters")
    tensors: dict[str, Tensor] = {name: p for name, p in model.named_parameters() if p.requires_grad}
    refuse_sharded(model, tensors.values())
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta or not tensor.is_floating_point():
            raise TypeError(f"the parameter {name!r} must be real and initialized; run a lazy module once first")
    if not any(tensor.numel() for tensor in tensors.values()):
        raise ValueError("model has no parameter that requires grad")
    return tensors


class ModelSubject(Recorded, Previewed):
    """A model and its recorded losses, in the form that the driver certifies.

    Construction is a collective. It records the code at the model's own parameters, and never writes to them.

    The `trained` parameters are all trainable ones not known to be unused. `fingerprint` is the vector of losses
    at `probe`, a random point near the start. The start itself would not do: at zero, most losses are the same for all
    data. `native` is a reason not to rely on a recording.
    """

    def __init__(
        self, task: Task, autocast: Mapping[str, torch.dtype], passes: Passes, native: str | None = None
    ) -> None:
        self.task, self.autocast, self._passes, ranks = task, autocast, passes, task.ranks
        self._contents, self._decay = task.source.contents(), checked_decays(task.weight_decay(), task.l1)
        self.trainable = self.trained = ranks.together(lambda: trainable(task.model))
        self._trainable = Parameters(list(self.trainable.values()))
        pieces = ranks.together(task.source.read)
        self._zero_padding, self._store = True, Store()
        program = self._first_recording(pieces, native)
        used = {name for names in ranks.gather(self._used_by(program)) for name in names}
        if used and len(used) < len(self.trained):
            self.trained = {name: tensor for name, tensor in self.trained.items() if name in used}
            program = self._first_recording(pieces, native)
        if moving := next(filter(None, ranks.gather(self._padding_that_moves(program))), None):
            warn(f"the padding_idx row of {moving!r} is trained like the others: it is not zero, or has other uses.")
            self._zero_padding = False
            program = self._first_recording(pieces, native)
        self._agree_on_groups(program.names, pieces.sizes)
        failures = ranks.gather(ranks.together(lambda: self._placed(program).replay_failure(self.start)))
        passes.gradient_calls += not all(ranks.gather(bool(program.native) or program.proof.convex))
        if failure := next(filter(None, failures), None):
            program = self._first_recording(pieces, failure)
        self._adopt(program)
        self.plain_passes = 1 + bool(autocast) + self._precision.is_half + 2 * self._has_half
        self._take_fingerprint()
        self._warn_of_doubt()
        self._state_problem()
        if self._losses.proof.convex and task.controls.choice.name == "auto" and self._losses.split is None:
            head = self._matched_head()
            self.steering = None if head is None else ShardedLosses(head, ranks, self.start)

    @property
    def parameters(self) -> Parameters:
        return self.program.parameters

    def anew(self, native: str | None) -> "ModelSubject":
        return ModelSubject(self.task, self.autocast, self._passes, native)

    def task_was_edited(self) -> bool:
        """The changes that can be seen without a pass."""
        return (
            self.task.weight_decay() != self._decay
            or self.task.source.contents() != self._contents
            or not self._trainable.are([p for p in self.task.model.parameters() if p.requires_grad])
        )

    def record_again(self, x: Tensor, losses: np.ndarray | None, untouched: bool) -> tuple[Likeness, Program]:
        """Record this rank's code at the probe, and compare. `losses` are those that x was last seen to have.

        Code that no recording shows whole counts as the same only if what it captures is `untouched`, too.
        """
        old = program = self.program
        old.forget_frozen_outputs()
        try:
            if not old.is_partial:
                program = self._placed(self._record(old.pieces, old.scene, self.probe, None))
                if self._used_by(program) != self._used_by(old) or program.names != old.names or program.is_partial:
                    return Likeness.DIFFERENT, old
            program.refuse_random_losses(self.probe, thorough=program.draws and not old.draws)
            if not old.is_partial and program.digest == old.digest:
                return Likeness.SAME, old
            close = self._own_repeats(program, self.probe, self._own_fingerprint, at_optimum=False)
            if close and losses is not None and self.task.ranks.size == 1:  # one huge loss can swamp all at the probe
                close = self._own_repeats(program, x, losses, at_optimum=True)
        except Exception:  # new data may have no loss at the old probe. If they have none at all, a new subject says so
            close = False
        likeness = Likeness.SAME if old.is_partial and untouched else Likeness.CLOSE
        return (likeness if close else Likeness.DIFFERENT), program

    def with_program(self, program: Program) -> "ModelSubject":
        subject = copy.copy(self)
        subject._adopt(program)
        subject.problem = replace(self.problem, losses=subject._losses)
        return subject

    def total(self, one_pass: Callable[[], Tensor]) -> np.ndarray:
        """A counted pass, summed over the ranks."""
        ranks = self.task.ranks
        losses = ranks.sum_array(ranks.together(lambda: self._own(one_pass)))
        self._regrouped = self._has_half and any(ranks.gather(self.program.regrouped))
        return losses

    def repeats(
        self, losses: np.ndarray, earlier: np.ndarray, at_optimum: bool = False, epsilon: float = 0.0,
        regrouped: bool = False,
    ) -> bool:  # fmt: skip
        """Whether two passes at one point are equal, but for the order of their sums. At an optimum, terms cancel.

        Passes that are `regrouped`, or were made on two machines, may round in half precision differently.
        """
        error = order_error(max(self._precision.coarsest, epsilon), regrouped)
        return same_numbers(losses, earlier, error * self._size(earlier, at_optimum) + 2 * self.task.oracle_error)

    def compare(self, x: Tensor, bounds: Bounds) -> Comparison:
        assert bounds.exact is not None
        exact, seen = bounds.exact, [self._plain(x)]
        if not np.isfinite(seen[0]).all():  # one glitch must not cost the recording, and with it the proof
            seen = [self._plain(x)]
        self._precision.require_agreement(
            self.names, seen[0], exact, self._size(exact, True), self.task.oracle_error,
            None if self.is_native else lambda: self._rounded(x, exact),
            lambda: self.repeats(self._plain(x), seen[0], at_optimum=True, regrouped=self._regrouped), _CAUSE,
        )  # fmt: skip
        if self.autocast:
            seen.append(self._plain(x, autocast=False))
        return self._comparison(x, exact, seen)

    def preview(self, x: Tensor, bounds: Bounds) -> Comparison | None:
        assert bounds.exact is not None
        return self._comparison(x, bounds.exact, [self._rounded(x, bounds.exact)]) if self._precision.is_half else None

    @property
    def _has_half(self) -> bool:
        """Whether any of the code is in half precision, frozen layers included."""
        return self._precision.coarsest > FLOAT32_EPSILON

    def _comparison(self, x: Tensor, exact: np.ndarray, seen: list[np.ndarray]) -> Comparison:
        def unseen() -> np.ndarray:
            """A loss that is itself computed in half precision may come out under that of the model's own outputs."""
            return np.nan_to_num(self.total(lambda: self.program.values_of_outputs(x)) - np.max(seen, 0))

        return self._precision.comparison(exact, np.array(seen), np.abs(exact), unseen)

    def _plain(self, x: Tensor, autocast: bool = True) -> np.ndarray:
        seed = 1 + self._passes.total  # random code must not repeat a draw
        return self.total(lambda: self.program.plain_values(x, seed, autocast, self.probe))

    def _rounded(self, x: Tensor, exact: np.ndarray) -> np.ndarray:
        return exact if self.is_native else self.total(lambda: self.program.values(x, wide=False))

    def _own_repeats(self, program: Program, x: Tensor, earlier: np.ndarray, at_optimum: bool) -> bool:
        return self.repeats(self._own(lambda: program.values(x)), earlier, at_optimum, regrouped=program.regrouped)

    def _size(self, losses: np.ndarray, at_optimum: bool) -> np.ndarray:
        return np.abs(losses) + at_optimum * NEAR_ZERO * np.minimum(np.abs(self.fingerprint), 1.0)

    def _own(self, one_pass: Callable[[], Tensor]) -> np.ndarray:
        losses = one_pass().cpu().numpy()
        self._passes.add(gradient=False)
        return losses

    def _record(self, pieces: Pieces, scene: Scene, x: Tensor, native: str | None) -> Program:
        program = Program(pieces, scene, x, native, self.task.oracle_error, self._store)
        self._passes.value_calls += program.recordings
        return program

    def _first_recording(self, pieces: Pieces, native: str | None) -> Program:
        """At the model's own parameters, so that a cache which the code fills holds nothing else."""
        ranks, parameters = self.task.ranks, Parameters(list(self.trained.values()))
        scene = Scene(self.task.model, parameters, self.autocast, self._zero_padding)
        self.start = ranks.broadcast(scene.parameters.read())
        if not self.start.isfinite().all():
            raise ValueError("the model's parameters hold NaN or inf")
        return ranks.together(lambda: self._record(pieces, scene, self.start, native))

    def _padding_that_moves(self, program: Program) -> str | None:
        """An embedding whose padding row cannot stay a constant zero, since the ridge or another use would move it."""
        for position, row, has_other_uses in sorted(program.padding_rows):
            name, table = list(self.trained.items())[position]
            anchor = (self.task.anchor or {}).get(name)
            if has_other_uses or table[row].any() or (anchor is not None and anchor.view(table.shape)[row].any()):
                return name
        return None

    def _used_by(self, program: Program) -> list[str]:
        used = program.used | program.in_doubt
        return [name for name, tensor in self.trainable.items() if id(tensor) in used]

    def _warn_of_doubt(self) -> None:
        """The ridge will pull these to its anchor, which the user must hear before it happens."""
        own = {name for name, tensor in self.trained.items() if id(tensor) in self.program.used}
        reached = set().union(*self.task.ranks.gather(own))
        if doubtful := [name for name in self.trained if name not in reached]:
            warn(
                f"{len(doubtful)} of the model's trainable parameters, such as {doubtful[0]!r}, get no gradient at the "
                f"start. The losses may read them elsewhere, since {self._losses.proof.obstacle} hides a part of the "
                "code. So they are trained, and weight_decay shrinks them. To keep them as they are, freeze them with "
                "requires_grad_(False)."
            )

    def _placed(self, program: Program) -> Program:
        program.place(len(self.names), self._positions, self._shares)
        return program

    def _adopt(self, program: Program) -> None:
        ranks, self.program = self.task.ranks, self._placed(program)
        facts = program.is_partial, bool(program.native), program.precision
        is_partial, native, precisions = zip(*ranks.gather(facts), strict=True)
        program.rounds_points, self.is_native = any(is_partial), any(native)
        self._precision, self._regrouped = Precision.coarsest_of(precisions), False
        self.digests = ranks.gather(program.digest)
        self._losses = ShardedLosses(program, ranks, self.start, self._split())

    def _split(self) -> Split | None:
        """The program in the form for the interior-point method, if it has kinks or there is an l1 penalty."""
        ranks, program = self.task.ranks, self.program
        if self.task.controls.choice.name != "auto" or not all(ranks.gather(program.proof.convex)):
            return None
        if not any(ranks.gather(any(found.steps for _, found in program.kinks))):
            if not any(self._strengths(self.task.l1, "l1", 0.0)):
                return None
            if (head := self._matched_head()) is not None:
                return HeadSplit(head)
        split = ranks.together(lambda: TapeSplit(program, noise(len(self.start), 0).to(self.start.device)))
        program.slope_order = split.slope_order
        return split

    def _take_fingerprint(self) -> None:
        ranks, program = self.task.ranks, self.program
        size = self.start.abs() + 1 / math.sqrt(len(self.start))
        direction = size * noise(len(self.start), 0).to(self.start.device)
        at_probe = partial(TrialPoints(self.start).evaluate, "values", program.values)
        for radius in _PROBE_RADII:
            self.probe = self.parameters.round(self.start + radius * direction)
            self._own_fingerprint = ranks.together(lambda: self._own(lambda: at_probe(self.probe)))
            self.fingerprint = ranks.sum_array(self._own_fingerprint)
            if np.isfinite(self.fingerprint).all():
                break
        else:
            name = self.names[int(np.argmin(np.isfinite(self.fingerprint)))]
            raise ValueError(f"the loss of {name!r} is NaN or inf. Is its group empty, or its data not finite?")
        ranks.together(lambda: program.refuse_random_losses(self.probe))
        if self.is_native:
            ranks.together(lambda: program.refuse_old_graphs(self.probe) if program.native else None)
            self._passes.value_calls += 2
            if not self.repeats(self._plain(self.probe), self.fingerprint, regrouped=self._regrouped):
                raise ValueError(_RANDOM)

    def _agree_on_groups(self, own_names: list[Hashable], own_sizes: np.ndarray | None) -> None:
        """Weigh this rank's means by its share of each group's rows."""
        rows = np.ones(len(own_names)) if own_sizes is None else own_sizes
        shards = self.task.ranks.gather((own_names, rows))
        everyone = in_order(name for names, _ in shards for name in names)
        # The user's own order is that of the first rank which names every group.
        self.names: list[Hashable] = next((names for names, _ in shards if len(names) == len(everyone)), everyone)
        check_group_count(len(self.names))
        sizes = np.zeros(len(self.names))
        for names, counts in shards:
            sizes[positions_in(names, self.names)] += counts
        self.sizes = None if own_sizes is None else sizes
        self._positions = positions_in(own_names, self.names)
        self._shares = rows / np.where(sizes > 0, sizes, 1.0)[self._positions]

    def _matched_head(self) -> HeadLosses | None:
        """The heads' kernels, if every rank's program is the same linear head."""
        ranks = self.task.ranks
        match = ranks.together(lambda: match_head(self.program, self.start))
        forms, sizes, stored = zip(*ranks.gather((None, 0, 0) if match is None else match.summary()), strict=True)
        if match is None or len(set(forms)) > 1:
            return None
        rows, values = sum(sizes), sum(stored)
        return match.losses(total_rows=rows, values_per_row=values / rows)

    def _strengths(self, given: float | Mapping[str, float], name: str, default: float | None = None) -> list[float]:
        known = [name for name, _ in self.task.model.named_parameters()]
        return strength_of_each(given, name, list(self.trained), known, default)

    def _described(self, strengths: list[float]) -> float | dict[str, float]:
        names = map(unwrapped, self.trained)  # so that a checkpoint outlives a wrapper
        return strengths[0] if len(set(strengths)) == 1 else dict(zip(names, strengths, strict=True))

    def _state_problem(self) -> None:
        task, parameters, trained = self.task, self.parameters, list(self.trained)
        anchor, weighting = torch.zeros_like(self.start), task.weighting(self)
        if task.anchor is not None:
            if [(n, len(v)) for n, v in task.anchor.items()] != [(n, p.numel()) for n, p in self.trainable.items()]:
                raise ValueError("the trainable parameters no longer match `anchor`; make a new certifier")
            anchor = torch.cat([task.anchor[name] for name in trained]).to(self.start.device)
        l1, decays = self._strengths(task.l1, "l1", 0.0), self._strengths(self._decay, "weight_decay")
        strengths = [decay or (0.0 if sparsity else ALMOST_FREE) for decay, sparsity in zip(decays, l1, strict=True)]
        roundoff = native_roundoff(self._precision.epsilon) if self.is_native else ROUNDOFF
        may_branch = self.program.rounds_points and not self._precision.is_half
        self.problem = Problem(
            self._losses, Ridge.by_tensor(strengths, parameters.sizes, anchor), weighting, parameters.sizes,
            parameters.round, roundoff=roundoff, oracle_error=task.oracle_error,
            branch_error=native_roundoff(self._precision.epsilon) if may_branch else 0.0,
            l1=spread(l1, parameters.sizes, anchor) if any(l1) else None,
        )  # fmt: skip
        self.settings: dict[str, Any] = {"weight_decay": self._described(strengths), "anchor": describe_anchor(anchor)}
        self.settings |= {**weighting.settings, **({"l1": self._described(l1)} if any(l1) else {})}
        self.settings |= {"oracle_error": task.oracle_error, "relative_error": roundoff}
        unhandled = next((found.unhandled for _, found in self.program.kinks if found.unhandled), None)
        if unhandled := next(filter(None, task.ranks.gather(unhandled)), None):
            self.settings["unhandled_kink"] = unhandled
        if unused := [name for name in self.trainable if name not in self.trained]:
            self.settings["unused_parameters"] = unused
