"""The user's losses as a program: recorded once, and replayed at every point at which the bounds need them."""

import copy
from collections.abc import Callable, Container, Generator, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.problem.isolation import Scene
from torch_ct.problem.losses import Choice, Losses, Proof
from torch_ct.problem.repeats import (
    NotRepeatableError,
    StoredTensors,
    generators_of,
    order_error,
    require_draws_do_not_matter,
    require_state_does_not_matter,
    same_numbers,
)
from torch_ct.proof.bracket import ContradictionError
from torch_ct.proof.compact import compacted
from torch_ct.proof.frozen import FrozenCalls
from torch_ct.proof.kinks import Line, TapeKinks, with_slopes
from torch_ct.proof.mixed import MixedDtypes
from torch_ct.proof.oracle import MEMORY_BUDGET
from torch_ct.proof.outputs import replay_from_outputs
from torch_ct.proof.pieces import RATE_ADVICE, Part, Piece, Pieces, RawPiece, by_group, taped_by_group
from torch_ct.proof.recorder import WRITES_PARAMETERS, Recorder, graph_of, is_out_of_memory, leaves_of, raises
from torch_ct.proof.rounding import FLOAT32_EPSILON, AnotherFunctionError
from torch_ct.proof.store import Store, bytes_of
from torch_ct.proof.survey import Survey
from torch_ct.proof.tape import Constant, TapedPiece
from torch_ct.proof.threads import in_every_thread, trained_modules
from torch_ct.proof.tracing.prove import prove

NEAR_ZERO = 0.01  # of the usual losses; one that has fallen further is a difference of terms of that size
_FLOAT32_FROM = 2**20  # bytes of constants; below this a float64 replay costs no more than a float32 one
_BESIDE_ZERO = 1e-30  # float32 can hold it, and it moves no continuous loss
_COMPUTED_OUTSIDE = (
    "a loss uses a tensor that was computed from the trained parameters outside its closure, or kept from an earlier "
    "call. Call the model inside the closure. If that tensor holds a backbone's features, freeze the backbone with "
    "requires_grad_(False)."
)


class Program(Losses):
    """The recording of the user's losses, from which both bounds come.

    Construction runs the code once, at x. Call `place` before any pass.

    Passes replay `tapes` in float64. If a value leaked, there are none, and each pass records its own, around what
    the frozen modules gave before. If the code cannot be recorded, or `native` says why not, it runs in its own dtype.
    Code with a `declared` error may hide its noise from autograd on purpose, so its `detach` is respected.

    Attributes:
        store: Where the tapes' constants are kept. Recordings of the same code share one.
        recordings: The passes that construction made.
        digest: A name for the operations and constants, or None if they are not the whole of the code's function.
        used: The `id` of each tensor on which the losses depend, among all that require gradients.
        in_doubt: The `id` of each other parameter that is not known to be unused.
        draws: Whether the code was seen to draw random numbers that may matter.
        padding_rows: Each embedding's position among the parameters, its padding row, and whether it has other uses.
        is_partial: Whether no recording is the whole of the code, so that each pass must run it.
        slope_order: For each element of a kink, the place of its slope in a witness. Any order gives a true bound.
        rounds_points: Whether passes are made at points that the parameters can store, as some rank's must then be.
    """

    def __init__(
        self, pieces: Pieces, scene: Scene, x: Tensor, native: str | None = None, declared: float = 0.0,
        store: Store | None = None,
    ) -> None:  # fmt: skip
        self.store, self.recordings = store or Store(), 1
        self.pieces, self.scene, self.parameters, self._declared = pieces, scene, scene.parameters, declared
        self._count, self._positions, self._shares = 0, np.zeros(0, dtype=np.int64), np.zeros(0)
        self.slope_order = np.zeros(0, dtype=np.int64)
        self._encoders = [layer for layer in scene.model.modules() if _is_frozen_encoder(layer)]
        self._trained = trained_modules(scene.model, self.parameters.tensors)
        self._generators = generators_of(scene.model, self.parameters.tensors)
        recorder = Recorder(self.parameters.tensors, self.scene.zero_padding, self.store)
        self._frozen = FrozenCalls(self.store, self.parameters.tensors)
        survey, self.draws = recorder.attempt(lambda: self._first_survey(recorder, x))
        self.names: list[Hashable] = list(range(survey.length)) if pieces.names is None else pieces.names
        self.used, self.in_doubt, self.precision = survey.used, survey.in_doubt, survey.precision
        self.native = native or recorder.hidden or (recorder.leak and survey.custom_backward)
        self.native = self.native or ("detach" if declared and recorder.detaches else None)
        self._obstacle = self.native or recorder.leak
        self.is_partial = self.rounds_points = bool(self._obstacle)
        self.digest = None if self.is_partial else survey.digest()
        self._as_recorded = [] if self.is_partial else survey.tapes
        constants = {item for _, tape in self._as_recorded for item in tape.reads() if isinstance(item, Constant)}
        self._size = sum(bytes_of(constant.tensor) for constant in constants)
        self.padding_rows = {(leaf, row, recorder.reads[leaf] > 0) for leaf, row in recorder.padding_rows}
        self._is_vector, self._shuffles = survey.is_vector, recorder.draws.shuffled or recorder.sums_in_no_order
        self._differentiates, self._mixes = recorder.differentiates, recorder.mixed.needed
        if recorder.failed and not self._differentiates:
            self._differentiates = raises(lambda: self._unwatched(x, grad=False))
        self._keeps_wide, self.cheap_jacobian = self._size <= MEMORY_BUDGET, pieces.separate
        if self.precision.epsilon == FLOAT32_EPSILON and self._size > _FLOAT32_FROM:
            self.offers_float32 = not self._mixes
        if self.native or not (recorder.leak and self._frozen_calls_can_be_skipped(x, survey.digest())):
            self._frozen.enabled, self._frozen.calls = False, {}
        _refuse_losses_without_gradients(survey, self.names)

    @property
    def regrouped(self) -> bool:
        """Whether two runs may round in half precision differently, since they do not add the same terms alike."""
        return self._shuffles or self.pieces.regrouped

    @cached_property
    def tapes(self) -> list[TapedPiece] | None:
        """Half precision rounds differently in other batches, so there the pieces stay as the user's code has them."""
        if self.is_partial:
            return None
        if self.precision.is_half:
            return self._as_recorded
        tapes = compacted(self._as_recorded, self.store, room=self._size + MEMORY_BUDGET)
        self._as_recorded.clear()
        return tapes

    @cached_property
    def proof(self) -> Proof:
        proofs = (prove(tape, self.parameters.device) for _, tape in self.tapes or ())
        obstacle = self._obstacle or next((proof.obstacle or "?" for proof in proofs if not proof.convex), None)
        return Proof(obstacle is None, obstacle)

    def obstacles(self, x: Tensor, indices: Container[int]) -> dict[int, str | None]:
        """For those of these losses that the rules do not prove convex, the call to blame.

        Code whose values leak is judged by the branches that it takes at x. Nothing is known of native code.
        """
        if self.native or self.proof.convex:
            return {}
        with self._tapes_at(x) as tapes:
            device = self.parameters.device
            proofs = [(index, prove(tape, device)) for index, tape in tapes if index is not None and index in indices]
        return {index: proof.obstacle for index, proof in proofs if not proof.convex}

    @cached_property
    def kinks(self) -> list[tuple[int | None, TapeKinks]]:
        """Those of each tape. Without a proof of convexity, nothing says that lines in their place lie under it."""
        tapes = self.tapes if self.tapes is not None and self.proof.convex else []
        return [(index, TapeKinks.of(tape, self.parameters.device)) for index, tape in tapes]

    def with_lines(self, line: Line) -> "Program":
        """The program with `line` in place of each kink, for passes in float64."""
        kinks, other = self.kinks, copy.copy(self)
        other.tapes = [(index, found.replaced_by(line)) for index, found in kinks]
        return other

    def replayed(self, x: Tensor) -> Iterator[Piece]:
        """The tapes' results, which have a graph if x requires a gradient."""
        for index, tape in self.tapes or ():
            yield index, tape.replay(self.parameters.split(x), keep=self._keeps_wide)

    def group_of(self, index: int) -> tuple[int, float]:
        """The group that this process's loss is part of, and its share there."""
        return int(self._positions[index]), float(self._shares[index])

    def own_weights(self, w: np.ndarray) -> np.ndarray:
        """The weight of each of this process's losses, if the groups have the weights w."""
        return w[self._positions] * self._shares

    def place(self, count: int, positions: np.ndarray, shares: np.ndarray) -> None:
        """This process's i-th loss makes up `shares[i]` of the loss of group `positions[i]`, among `count` groups."""
        self._count, self._positions, self._shares = count, positions, shares

    def forget_frozen_outputs(self) -> None:
        """Have the next pass run all of the code, whose frozen part may have been edited."""
        self._frozen.calls = {}

    def snap(self, x: Tensor) -> Tensor:
        return self.parameters.round(x) if self.rounds_points else x

    def values(self, x: Tensor, wide: bool = True) -> Tensor:
        """Unless `wide`, each operation runs in the dtype in which the user's code runs it."""
        with self._pass(x, False, wide) as (_, pieces):
            return self.total(pieces)

    def values_of_outputs(self, x: Tensor) -> Tensor:
        """The float64 losses of the model's own outputs, which a loss in half precision may understate."""
        if self.native:
            return self.values(x)
        leaves, stored = self.parameters.split(x), self.parameters.as_stored(x)
        with self._tapes_at(x) as tapes:
            return self.total((index, replay_from_outputs(tape, leaves, stored)) for index, tape in tapes)

    def plain_values(self, x: Tensor, seed: int, autocast: bool = True, probe: Tensor | None = None) -> Tensor:
        """The losses as the user's own loop would compute them, if the model held x and nothing were watching.

        If the run stores a tensor on the model, it is made again with nothing put back. Zero or huge weights at x may
        hide that state, so a small part is then tried at `probe` too.
        """
        scene = self.scene if autocast else replace(self.scene, autocast={})

        def run(part: Part = self.pieces) -> Tensor:
            with self._generators.kept():
                return self.total(self._plain_pieces(part, scene))

        with scene.at(x, seed), torch.set_grad_enabled(self._differentiates):
            before, state = self.parameters.read(), StoredTensors(scene.model)
            losses = run()
            if not torch.equal(self.parameters.read(), before):
                raise ContradictionError(WRITES_PARAMETERS)
            if name := state.changed():
                self._refuse_state(losses, run, name)
        if name and probe is not None:
            for sample in self.pieces.samples(True)[:1]:
                with scene.at(probe, seed), torch.set_grad_enabled(self._differentiates):
                    self._refuse_state(run(sample), partial(run, sample), name)
        return losses

    def _refuse_state(self, first: Tensor, run: Callable[[], Tensor], name: str) -> None:
        try:
            require_state_does_not_matter(first, run, name, "the loss", self._same(self.regrouped))
        except NotRepeatableError as error:
            raise ContradictionError(str(error)) from None

    def refuse_random_losses(self, x: Tensor, thorough: bool = True) -> None:
        """Try small parts of the code under many seeds, if it was seen to draw. Zero weights would hide any draw.

        Each part is tried with the lowest and the highest draws. If `thorough`, the first gets ordinary seeds too.
        """
        if not (samples := self.pieces.samples(self.draws)):
            return
        with self.scene.at(x), torch.set_grad_enabled(self._differentiates):
            state = StoredTensors(self.scene.model)
            for number, sample in enumerate(samples):
                run, same = partial(self._sum_of, sample), self._same(self._shuffles)
                require_draws_do_not_matter(run, self._generators, state, "the loss", same, thorough and not number)

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        totals, gradient = x.new_zeros(len(self.names)), torch.zeros_like(x)
        own = self.own_weights(w)
        with self._pass(self._off_zero(x), True) as (leaves, pieces):
            for index, piece in pieces:
                _accumulate(totals, (index, piece))
                if (weight := own if index is None else own[index]).any():
                    gradient += self._gradient(piece, leaves, piece.new_tensor(weight))
                del piece
        return self.placed(totals), gradient

    def lowered(self, x: Tensor, w: np.ndarray, slopes: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        if len(slopes) != len(self.slope_order) or not self.kinks:
            return super().lowered(x, w, slopes)
        return self.values(x), *self.with_lines(with_slopes(x.new_tensor(slopes[self.slope_order]))).weighted(x, w)

    def respond(self, x: Tensor, choose: Choice) -> tuple[Tensor, Tensor] | None:
        if not self._is_vector:
            return None
        with self._pass(self._off_zero(x), True) as (leaves, pieces):
            ((_, piece),) = pieces
            losses = self.placed(piece.detach().to(x.device).double())
            weights = self.own_weights(choose(losses.cpu().numpy()))
            return losses, self._gradient(piece, leaves, piece.new_tensor(weights))

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        totals, rows = x.new_zeros(len(self.names)), x.new_zeros(self._count, len(x))
        with self._pass(self._off_zero(x), True, not in_float32) as (leaves, pieces):
            for index, piece in pieces:
                _accumulate(totals, (index, piece))
                for own in np.flatnonzero(self._shares).tolist() if index is None else [index]:
                    part = self._gradient(piece[own] if index is None else piece, leaves, keep=index is None)
                    rows[self._positions[own]].add_(part, alpha=self._shares[own])
                del piece
        return self.placed(totals), rows

    def replay_failure(self, x: Tensor) -> str | None:
        """A reason to run natively, if an operation has no float64 form or no derivative. All those with rules have."""
        if not (self.native or self.proof.convex):
            try:
                self.weighted(x, np.ones(self._count))
            except (RuntimeError, TypeError, AnotherFunctionError) as error:
                if is_out_of_memory(error):
                    raise
                return self.proof.obstacle
        return None

    def refuse_old_graphs(self, x: Tensor) -> None:
        """Two native passes. A part of autograd's graph that is in both holds old values, and still gives gradients."""
        own, mark = set(map(id, self.parameters.tensors)), object()
        for first in (True, False):
            with self._pass(x, True) as (_, pieces):
                for node in (node for _, piece in pieces for node in graph_of(piece, set())):
                    if not own.isdisjoint(leaves_of([parent for parent, _ in node.next_functions])):
                        if first:
                            node.metadata[mark] = True
                        elif node.metadata.pop(mark, False):
                            raise ValueError(_COMPUTED_OUTSIDE)

    def _first_survey(self, recorder: Recorder, x: Tensor) -> tuple[Survey, bool]:
        """The frozen modules' outputs are of use only after a leak, which the first piece usually shows."""
        self._frozen.enabled, self._frozen.calls = True, {}

        def pieces() -> Generator[RawPiece, None, None]:
            with closing(self._recorded(recorder)) as recorded:
                for piece in recorded:
                    yield piece
                    del piece
                    self._frozen.enabled = bool(recorder.leak)

        return self._survey(recorder, x, pieces())

    def _frozen_calls_can_be_skipped(self, x: Tensor, digest: str) -> bool:
        """Whether the tapes stay the same. They do not if a call has another effect, as a hook that saves features has.

        A pass that had to run some calls has not tried to skip those, so another follows it.
        """
        if not self._frozen.ran:
            return False
        for _ in range(2):
            recorder, same = Recorder(self.parameters.tensors, self.scene.zero_padding, self.store), False
            with suppress(Exception):
                same = self._survey(recorder, x, self._recorded(recorder))[0].digest() == digest
            self.recordings += 1
            if not (same and self._frozen.ran):
                break
        return same

    def _survey(self, recorder: Recorder, x: Tensor, pieces: Generator[RawPiece, None, None]) -> tuple[Survey, bool]:
        """One recorded pass, and whether it drew random numbers that the recorder could not show to be ignored."""
        generators = self._generators
        with self.scene.at(x), torch.enable_grad(), closing(pieces):
            outside, inside = generators.outside_torch(), generators.in_torch()
            survey = Survey(recorder, self.parameters.tensors, pieces)
            may_miss = recorder.failed or recorder.draws.has_threads
            unseen = outside != generators.outside_torch() or (may_miss and inside != generators.in_torch())
        return survey, unseen or recorder.draws.looked_at

    def _same(self, regrouped: bool) -> Callable[[Tensor, Tensor], bool]:
        """The test of two runs' losses. A loss near zero may be a difference of terms as large as the others."""
        error = order_error(self.precision.coarsest, regrouped)

        def same(first: Tensor, second: Tensor) -> bool:
            size = first.abs().nan_to_num(0.0, 0.0).cpu().numpy()
            return same_numbers(first, second, error * (size + NEAR_ZERO * size.max()) + 2 * self._declared)

        return same

    def _sum_of(self, part: Part) -> Tensor:
        return self._totals(self._plain_pieces(part, self.scene))

    def _plain_pieces(self, part: Part, scene: Scene) -> Iterator[Piece]:
        return by_group(part(lambda: self._plainly(scene)))

    def _unwatched(self, x: Tensor, grad: bool) -> Tensor:
        with self.scene.at(x), torch.set_grad_enabled(grad):
            return self._sum_of(self.pieces)

    @contextmanager
    def _pass(self, x: Tensor, grad: bool, wide: bool = True) -> Iterator[tuple[Sequence[Tensor], Iterator[Piece]]]:
        """The tensors to differentiate in, and the pieces of the losses at x."""
        if self.native:
            with self.scene.at(x), torch.set_grad_enabled(grad or self._differentiates):
                yield self.parameters.tensors, self._plain_pieces(self.pieces, self.scene)
            return
        parts = self.parameters.split(x) if wide else self.parameters.as_stored(x)
        leaves = [part.detach().requires_grad_(grad) for part in parts]
        with self._tapes_at(x) as tapes:
            yield leaves, ((index, tape.replay(leaves, wide, self._keeps_wide)) for index, tape in tapes)

    @contextmanager
    def _tapes_at(self, x: Tensor) -> Iterator[Iterable[TapedPiece]]:
        with torch.enable_grad():
            if self.tapes is not None:
                yield self.tapes
                return
            with self.scene.at(x), closing(self._recorded_afresh(x)) as tapes:
                yield tapes

    def _recorded_afresh(self, x: Tensor) -> Generator[TapedPiece, None, None]:
        """A branch that only this point takes may be one that cannot be recorded."""
        recorder = Recorder(self.parameters.tensors, self.scene.zero_padding)
        try:
            with closing(self._recorded(recorder)) as pieces:
                for index, piece in pieces:
                    tape = recorder.tape(piece)
                    del piece
                    if recorder.hidden:
                        raise AnotherFunctionError(recorder.hidden)
                    yield taped_by_group(index, tape)
        except Exception as error:
            runs = recorder.may_have_caused(error) and not raises(lambda: self._unwatched(x, grad=True))
            if runs and raises(lambda: self._survey(recorder, x, self._recorded(recorder))):
                raise AnotherFunctionError(f"code that raises {type(error).__name__} when it is recorded") from error
            raise

    def _recorded(self, recorder: Recorder) -> Generator[RawPiece, None, None]:
        """Batches are not pooled around a backbone, which the proof that they can be would run on the rows again."""
        pools = not recorder.failed and self.parameters.are(list(self.scene.model.parameters()))
        with in_every_thread(recorder, [] if recorder.failed else self._trained), self._frozen.one_pass(recorder):
            yield from self.pieces(lambda: self._recording(recorder), self.scene if pools else None)

    @contextmanager
    def _recording(self, recorder: Recorder) -> Iterator[None]:
        with self.scene.casting(), recorder.recording(), ExitStack() as stack:
            for encoder in self._encoders:
                vars(encoder)["forward"] = partial(recorder.unwatched, encoder.forward)
                stack.callback(vars(encoder).pop, "forward")
            yield

    @contextmanager
    def _plainly(self, scene: Scene) -> Iterator[None]:
        with scene.casting(), MixedDtypes() if self._mixes else ExitStack():
            yield

    def _gradient(
        self, output: Tensor, leaves: Sequence[Tensor], seed: Tensor | None = None, keep: bool = False
    ) -> Tensor:
        if not output.requires_grad:
            return self.parameters.flatten([None] * len(leaves))
        keep = keep or bool(self.native)  # pieces may share a part of their graph
        return self.parameters.flatten(torch.autograd.grad(output, leaves, seed, keep, allow_unused=True))

    def _off_zero(self, x: Tensor) -> Tensor:
        """Where to differentiate for x. At zero every output sits on the kinks of `abs` and `clamp`, and autograd's
        choices there need not add up to a slope of the loss: the usual stable form of the logistic loss gets a wrong
        one. A proof of convexity covers those choices.
        """
        if self.proof.convex:
            return x
        beside = _BESIDE_ZERO * torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device).square().sin()
        return torch.where(x.any(), x, beside)  # a branch would wait for the device

    def total(self, pieces: Iterable[Piece]) -> Tensor:
        """This rank's share of each group's loss, without a graph."""
        return self.placed(self._totals(pieces))

    def _totals(self, pieces: Iterable[Piece]) -> Tensor:
        totals = torch.zeros(len(self.names), dtype=torch.float64, device=self.parameters.device)
        for piece in pieces:
            _accumulate(totals, piece)
            del piece
        return totals

    def placed(self, totals: Tensor) -> Tensor:
        """This rank's share of each group's loss."""
        present = np.flatnonzero(self._shares)  # a group without rows here may have a NaN mean
        placed = totals.new_zeros(self._count)
        placed[self._positions[present]] = totals[present] * totals.new_tensor(self._shares[present])
        return placed


def _refuse_losses_without_gradients(survey: Survey, names: list[Hashable]) -> None:
    for index in (*survey.stepwise, *survey.detached):
        who = "the losses are" if index is None else f"the loss of {names[index]!r} is"
        if index in survey.stepwise:
            raise ValueError(f"{who} made by a threshold, such as a comparison, argmax or rounding. {RATE_ADVICE}")
        raise ValueError(
            f"{who} detached from the model's trainable parameters. Compute it from the model inside the closure, "
            f"without detach(), .item() or no_grad(). {RATE_ADVICE}"
        )


def _accumulate(totals: Tensor, piece: Piece) -> None:
    index, value = piece
    if index is None and len(value) != len(totals):
        raise ValueError(f"the group_losses closure gave {len(value)} losses, where {len(totals)} were expected")
    (totals if index is None else totals[index]).add_(value.detach().to(totals.device))


def _is_frozen_encoder(layer: nn.Module) -> bool:
    plain = isinstance(layer, nn.TransformerEncoder) and "forward" not in vars(layer)
    return plain and not any(parameter.requires_grad for parameter in layer.parameters())
