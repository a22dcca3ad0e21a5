"""Run the user's code once, as it is, and write down the operations that depend on the trained parameters.

Dependence belongs to memory, not to tensor objects. So views, detached tensors and aliases that were made beforehand
need no rule, and a write through one is seen through all the others.

What the tape did not read has leaked. A dependent tensor that is given to torch, in any position, must turn up as an
argument of a recorded operation. So no list of the ways out of torch is needed.
"""

import inspect
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import combinations
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_ct.problem.flags import eagerly
from torch_ct.problem.isolation import in_turn
from torch_ct.proof.chance import DrawTrail
from torch_ct.proof.mixed import MixedDtypes
from torch_ct.proof.operations import ALLOCATIONS, Operation, facts_of, name_of, read_by_call, storage_of, tensors_in
from torch_ct.proof.store import Store
from torch_ct.proof.tape import Constant, Read, Step, Tape, Value, Window, overwrite

Result = TypeVar("Result")

aten = torch.ops.aten
_ALTER_GRADIENTS = {"scale_grad_by_freq", "sparse", "sparse_grad"}  # arguments that change no value
# The argument with which each normalization uses its batch's statistics, and updates any running ones.
_USES_BATCH: dict[Callable[..., Any], str] = {F.batch_norm: "training", F.instance_norm: "use_input_stats"}

WRITES_PARAMETERS = (
    "no certificate: computing the losses changes the trained parameters, as an Embedding's max_norm or a clamp_ of "
    "the weights does. Remove that, and state the limit as a constraint of a ConstrainedCertifier. The model is as it "
    "was."
)
_UPDATES_STATISTICS = (
    "a normalization layer runs in train mode, so every pass would overwrite its running statistics, and the bounds "
    "would not hold in eval mode. Only `model` is put in eval mode: call eval() on any other module that the losses "
    "use, such as a backbone, and do not call train() in a closure."
)


class CalledBackward(Exception):
    """The error for a closure that calls `backward`.

    Raised before the call, so that `.grad` is left alone.
    """


class _Thread(threading.local):
    """What one thread is doing inside the recording."""

    caller: str | None = None  # the call of torch's Python interface that is under way
    unread: list[Read] | None = None  # its dependent arguments that no operation has read yet; None if it has none
    depth = 0  # of the contexts that have switched the recording on


class Recorder:
    """An observer of the user's code, which writes its operations on a tape.

    Run the code inside `recording()`, once or more while the leaves keep their values, and ask for its `tape`.

    Tapes that are to last keep their constants in a `store`.

    Attributes:
        leak: The call by which a value left torch. The code may have branched on it, so the tapes hold at this point
            alone. Without a leak they are the code's function at every point.
        hidden: The call whose work could not be recorded. The tapes are then of no use.
        failed: Whether the code raised under the recorder and not without it. Nothing is then known of the code.
        detaches: Whether autograd would lose track of a value that the tapes follow.
        aliased: The positions of the leaves that were read through an alias made beforehand.
        padding_rows: The position of each leaf that is an embedding's table, with its padding row. With `zero_padding`,
            the tapes take those rows to be zero.
        reads: How often each leaf was read other than as such a table.
        fenced: The positions of the leaves that were read under the user's `no_grad`.
        unfenced: Those of the leaves that were read otherwise.
        sheltered: Those of the leaves that were read inside a custom function, such as reentrant checkpointing.
            Autograd's graph may not show them.
        draws: What became of the random numbers that the code drew from torch.
        sums_in_no_order: Whether an accelerator adds half-precision numbers in an order that it does not fix.
        epsilon: That of the coarsest dtype that depends on the leaves.
        frozen_epsilon: The same for everything else that the code computes.
        on_read: Is told of the tensors that torch is about to read, and whether any depends on the leaves.
        differentiates: Whether the code calls `torch.autograd.grad`, and so cannot run without gradients.
    """

    def __init__(self, leaves: Sequence[Tensor], zero_padding: bool = False, store: Store | None = None) -> None:
        self.leak: str | None = None
        self.hidden: str | None = None
        self.failed = self.detaches = self.differentiates = self.sums_in_no_order = False
        self.fenced, self.unfenced, self.sheltered = set[int](), set[int](), set[int]()
        self.draws = DrawTrail()
        self.on_read: Callable[[list[Tensor], bool], None] | None = None
        self.aliased: set[int] = set()
        self.padding_rows: set[tuple[int, int]] = set()
        self.reads: Counter[int] = Counter()
        self._zero_padding, self._store = zero_padding, store
        self.epsilon = max(torch.finfo(leaf.dtype).eps for leaf in leaves if leaf.is_floating_point())
        self.frozen_epsilon = 0.0
        self.mixed = MixedDtypes()
        self._ids = set(map(id, leaves))
        self._memory = WeakKeyDictionary[torch.UntypedStorage, list[Value]]()  # the values that lie in each storage
        self._own = WeakIdKeyDictionary()  # the leaves, and the views that were made during the recording
        self._unrelated: set[Any] = set()  # nodes of autograd graphs that reach no leaf
        self._thread = _Thread()
        self._is_on = self._raised = self._refused = False
        for position, leaf in enumerate(leaves):
            self._own[leaf] = True
            if (storage := storage_of(leaf)) is None or not Window.of(leaf).is_dense:
                self.hidden = "a parameter that is sparse, strided or of a tensor subclass"
            else:
                self._memory.setdefault(storage, []).append(Value(None, position, Window.of(leaf), leaf.dtype))
        self._host_storages = [storage for storage in self._memory if storage.device.type == "cpu"]
        if any(_overlap(a.layout, b.layout) for values in self._memory.values() for a, b in combinations(values, 2)):
            raise ValueError("two trained parameters share memory. To tie them, use one Parameter in both places.")

    @contextmanager
    def recording(self) -> Iterator[None]:
        with torch.enable_grad():
            if self.failed:
                yield
                return
            self._is_on, self._thread.depth = True, 1
            try:
                with in_turn(), eagerly(), _Operations(self), _Calls(self):  # a dispatch mode sets global flags
                    yield
            except Exception:
                self._raised = True
                raise
            finally:
                self._is_on, self._thread.depth = False, 0

    def attempt(self, work: Callable[[], Result]) -> Result:
        """Do work that uses `recording()`. If the code raises there, do it again with nothing watching.

        Some of torch, such as `torch.cond`, refuses to run under a recorder, and does so every time. An error of the
        code's own either comes again unwatched, or does not come again at all. Both kinds are raised.
        """
        hidden = self.hidden
        try:
            return work()
        except Exception as error:
            self.hidden = hidden  # or else the second try would record less than the first
            if not (self.may_have_caused(error) and raises(work)):
                raise
            reason = f"code that raises {type(error).__name__} when it is recorded"
        self.failed, self.hidden = True, reason
        return work()

    def may_have_caused(self, error: Exception) -> bool:
        """Whether an error came from the code as it was recorded, and is neither a refusal nor a lack of memory."""
        return self._raised and not self._refused and not is_out_of_memory(error)

    @property
    def watches_this_thread(self) -> bool:
        return self._thread.depth > 0

    def join(self) -> None:
        """Record the calling thread too, until it calls `leave`. Torch does not hand its modes on to other threads."""
        if self._is_on or self._thread.depth:
            self._thread.depth += 1
            if self._thread.depth == 1:  # `with` would also set flags of the whole process, which are set already
                torch._C._push_on_torch_dispatch_stack(_Operations(self))
                torch._C._push_on_torch_function_stack(_Calls(self))

    def leave(self) -> None:
        if self._thread.depth == 1:
            torch._C._pop_torch_function_stack()
            torch._C._pop_torch_dispatch_stack(None)
        self._thread.depth = max(self._thread.depth - 1, 0)

    def unwatched(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a frozen layer whose fast path is another function, and is taken only when no call is watched."""
        with nullcontext() if self.varies([args, kwargs]) else torch._C.DisableTorchFunction():
            return function(*args, **kwargs)

    def varies(self, values: Sequence[Any]) -> bool:
        """Whether any tensor among these depends on the leaves."""
        with torch._C.DisableTorchFunction():
            return any(map(self._find, tensors_in(values)))

    def tape(self, output: Tensor) -> Tape:
        self.draws.read([storage_of(output)])
        tape = Tape(self._argument(output, "the result"))
        self._unrelated.clear()  # or else the graph of every batch would stay alive
        return tape

    def call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """A call of torch's Python interface. This sees the ways out that run no operation, such as `tolist`."""
        name, thread = name_of(function), self._thread
        self._forbid_side_effects(function, name, args, kwargs)
        self.differentiates |= function is torch.autograd.grad  # which reads a graph, and not its arguments
        with torch._C.DisableTorchFunction():
            given = [] if function is torch.autograd.grad else read_by_call(name, args, kwargs)
            unread = self._to_be_read(given)
            self._note_read(given, bool(unread))
        outer, result, varies = (thread.caller, thread.unread), None, bool(unread)
        thread.caller, thread.unread = thread.caller or name, unread if varies else None
        try:
            result = self.mixed.call(function, args, kwargs)
            return result
        finally:  # an exception that the user's code catches is a branch too
            thread.caller, thread.unread = outer
            if varies and result is not NotImplemented and not self._kept_on_tape(name, unread, result):
                self.leak = self.leak or ("indexing" if name in ("getitem", "setitem") else name)

    def operate(self, overload: Any, args: Any, kwargs: Any) -> Any:
        """An ATen operation."""
        operation, thread = facts_of(overload), self._thread
        name, caller = operation.name, thread.caller or operation.name
        inputs = tensors_in((*args, *kwargs.values())) if operation.reads_values else []
        varying = [(tensor, read) for tensor in inputs if (read := self._find(tensor))]
        written = operation.written(args, kwargs) if varying or self.leak else []
        if not varying and any(storage in self._memory for storage in map(storage_of, written) if storage is not None):
            self.hidden = self.hidden or name  # through a view that could not be followed
        if any((read := self._find(tensor)) and read.value.step is None for tensor in written):
            raise self._refusal(ValueError(WRITES_PARAMETERS))
        self._note_inputs(operation, inputs, varying)
        # Autocast rounds a layer's inputs as it rounds its weights. That is the layer's own rounding, and not data.
        autocasts = name == "_to_copy" and thread.unread is not None and args[0].is_floating_point()
        if operation.is_random(args, kwargs):
            self.hidden = self.hidden or (caller if varying else None)
            result = overload(*args, **kwargs)
            self.draws.drew(name, map(storage_of, tensors_in([result])))
            return self._pass_on(result, name)
        if self.hidden or not (varying or autocasts):
            return self._pass_on(overload(*args, **kwargs), name)
        if thread.caller is None:  # TorchScript can read values without any call that is seen here
            self.leak = self.leak or "scripted or compiled code"
        if written:
            return self._write(overload, caller, args, kwargs, written)
        result = overload(*args, **kwargs)
        outputs = tensors_in([result])
        if outputs and all(output.is_meta for output in outputs):  # no values: `jvp` works out shapes in this way
            return result
        if outputs and all(_shares_memory(output, inputs) for output in outputs):
            for view in outputs:
                self._own[view] = True
            if not all(_shares_memory(tensor, outputs) for tensor, _ in varying):  # its values chose the view
                self.leak = self.leak or caller
        elif not outputs or operation.shape_varies:
            self.leak = self.leak or caller
        else:
            step = self._step(overload, caller, args, kwargs)
            for position, output in enumerate([result] if isinstance(result, Tensor) else result):
                if isinstance(output, Tensor):
                    self._bind(output, step, position, fresh=not _shares_memory(output, inputs))
        return result

    def _to_be_read(self, given: list[Tensor]) -> list[Read]:
        """The dependent ones. Each occurrence of a single number counts, since any may become a number in Python."""
        reads: list[Read] = []
        for tensor in given:
            if (read := self._find(tensor)) and (tensor.numel() == 1 or read not in reads):
                reads.append(read)
        return reads

    def _kept_on_tape(self, name: str, unread: list[Read], result: Any) -> bool:
        """Whether a call gave each dependent argument to an operation or back to its caller, and returned no number."""
        with torch._C.DisableTorchFunction():
            returned = [read for tensor in tensors_in([result]) if (read := self._find(tensor))]
        return all(read in returned for read in unread) and (bool(returned) or name == "setitem")

    def _note_read(self, tensors: list[Tensor], any_varies: bool) -> None:
        if self.draws.unread:
            self.draws.read(map(storage_of, tensors))
        if self.on_read is not None:
            self.on_read(tensors, any_varies)

    def _note_inputs(self, operation: Operation, inputs: list[Tensor], varying: list[tuple[Tensor, Read]]) -> None:
        self._note_read(inputs, bool(varying))
        if operation.sums_in_no_order and not inputs[0].is_cpu:
            self.sums_in_no_order |= inputs[0].is_floating_point() and inputs[0].element_size() < 4
        unread = self._thread.unread or []
        for tensor, read in varying:
            if read in unread:
                unread.remove(read)
            if read.value.step is None:
                position, is_sheltered = read.value.position, _in_custom_function()
                (self.unfenced if is_sheltered or torch.is_grad_enabled() else self.fenced).add(position)
                if is_sheltered:
                    self.sheltered.add(position)
                if tensor not in self._own and not self.hidden:
                    self.aliased.add(position)

    def _forbid_side_effects(self, function: Callable[..., Any], name: str, args: Any, kwargs: Any) -> None:
        """Stop a call that would write to `.grad` or to running statistics, before it has done so."""
        if name == "backward":
            raise self._refusal(CalledBackward())
        if function in _USES_BATCH:
            given = inspect.signature(function).bind(*args, **kwargs).arguments
            if given.get(_USES_BATCH[function]) and given.get("running_mean") is not None:
                raise self._refusal(ValueError(_UPDATES_STATISTICS))

    def _refusal(self, error: Exception) -> Exception:
        """Mark an error as the recorder's own, after which the code must not be run unwatched."""
        self._refused = True
        return error

    def _pass_on(self, result: Any, name: str) -> Any:
        """The result of an operation that is not recorded."""
        if name in ALLOCATIONS and result.layout == torch.strided and storage_of(result) is not None:
            result.zero_()  # or else two recordings would differ in what happened to be there
        elif isinstance(result, Tensor) and result.is_floating_point():
            self.frozen_epsilon = max(self.frozen_epsilon, torch.finfo(result.dtype).eps)
        return result

    def _write(self, operation: Any, caller: str, args: Any, kwargs: Any, written: list[Tensor]) -> Any:
        target, storage = written[0], storage_of(written[0])
        read, window = self._find(target), Window.of(target)
        is_usual = len(written) == 1 and target is args[0] and not facts_of(operation).is_inplace_view
        if not is_usual or storage is None or (read is None and storage in self._memory):
            self.hidden = caller
            return operation(*args, **kwargs)
        step = self._step(operation, caller, args, kwargs, in_place=True)
        memory = Window((storage.nbytes() // target.element_size(),), (1,), 0)
        layout = memory if read is None else read.value.layout
        if window.is_dense and (window.offset, window.end) == (layout.offset, layout.end):
            layout = window
        else:
            whole = self._constant(target.as_strided(*memory)) if read is None else Read(read.value)
            part = Read(Value(step, 0, window, target.dtype))
            place = window._replace(offset=window.offset - layout.offset)
            step = Step(overwrite, "overwrite", caller, (whole, part, layout, place), {})
        result = operation(*args, **kwargs)
        self._memory[storage] = [Value(step, 0, layout, target.dtype)]
        self._note_dtype(target)
        return result

    def _step(self, operation: Any, caller: str, args: Any, kwargs: Any, in_place: bool = False) -> Step:
        facts = facts_of(operation)
        name = facts.name
        if not facts.is_aten:
            self.hidden = caller

        def convert(value: Any, key: str) -> Any:
            if isinstance(value, list | tuple):
                return [convert(item, key) for item in value]
            if not isinstance(value, Tensor):
                return False if key in _ALTER_GRADIENTS else value
            if name in ("index", "masked_select") and value.element_size() == 1 and self._find(value):
                self.leak = self.leak or caller  # a mask decides the result's shape
                return self._constant(value)
            return self._argument(value, caller)

        recorded = [convert(value, key) for value, key in zip(args, facts.keys, strict=False)]
        if name == "embedding" and len(args) > 2 and args[2] >= 0 and isinstance(recorded[0], Read):
            recorded[0], recorded[2] = self._padded(recorded[0], args[0], args[2], caller), -1
        if name == "_fused_rms_norm" and recorded[3] is None:  # the default follows the dtype
            recorded[3] = torch.finfo(torch.promote_types(args[0].dtype, torch.float32)).eps
        return Step(operation, name, caller, recorded, {k: convert(v, k) for k, v in kwargs.items()}, in_place)

    def _padded(self, read: Read, table: Tensor, row: int, caller: str) -> Read:
        """Autograd gives a padding row no gradient, which is the true one only if that row is a constant."""
        if read.value.step is not None or read.window is not None:
            return read
        self.padding_rows.add((read.value.position, row))
        self.reads[read.value.position] -= 1
        if not self._zero_padding:
            return read
        mask = self._constant(torch.arange(len(table), device=table.device)[:, None] == row)
        step = Step(aten.masked_fill.Scalar, "masked_fill", caller, (read, mask, 0.0), {})
        return Read(Value(step, 0, Window(tuple(table.shape), (table.shape[1], 1), 0), table.dtype))

    def _argument(self, tensor: Tensor, caller: str) -> Read | Constant:
        if read := self._find(tensor):
            is_cut = tensor.is_floating_point() and not (tensor.requires_grad and torch.is_grad_enabled())
            self.detaches |= is_cut
            self.reads[read.value.position] += read.value.step is None
            return Read(read.value, read.window, fenced=True) if is_cut and not _in_custom_function() else read
        is_plain = storage_of(tensor) is not None or tensor.layout in (torch.sparse_coo, torch.sparse_csr)
        # Features that keep the graph of a backbone which is not trained are constants all the same.
        if not is_plain or not self._ids.isdisjoint(leaves_of(graph_of(tensor, self._unrelated))):
            self.hidden = self.hidden or f"a tensor that was computed out of sight, before {caller}"
            return Constant(tensor, tensor.device)
        return self._constant(tensor)

    def _constant(self, tensor: Tensor) -> Constant:
        if self._store is not None:
            return self._store.shared(tensor)
        with torch.inference_mode(False):
            return Constant(tensor.detach().clone(), tensor.device)

    def _bind(self, output: Tensor, step: Step, position: int, fresh: bool) -> None:
        storage = storage_of(output)
        if storage is None or not fresh or output.is_complex() or not Window.of(output).is_dense:
            self.hidden = step.caller
        else:
            self._memory[storage] = [Value(step, position, Window.of(output), output.dtype)]
            self._note_dtype(output)

    def _find(self, tensor: Tensor) -> Read | None:
        """What a tensor holds, or None if it does not depend on the leaves."""
        storage = storage_of(tensor)
        if storage is None:
            return None
        values, shift = self._memory.get(storage), 0
        if not values and tensor.is_cpu and not storage.resizable():
            values, shift = self._at_the_address_of(storage)
        if not values:
            return None
        window = Window.of(tensor)
        if shift:
            window = window._replace(offset=window.offset + shift // tensor.element_size())
        for value in values:
            layout = value.layout
            if window == layout and tensor.dtype == value.dtype:
                return Read(value)
            if layout.offset <= window.offset and window.end <= layout.end and tensor.dtype == value.dtype:
                return Read(value, window._replace(offset=window.offset - layout.offset))
        if any(tensor.dtype != value.dtype or _overlap(window, value.layout) for value in values):
            self.leak = self.leak or self._thread.caller or "a view across several tensors, or in another dtype"
        return None

    def _at_the_address_of(self, storage: torch.UntypedStorage) -> tuple[list[Value], int]:
        """`from_numpy` wraps memory in a new storage. The leaves that it meets, and its start in bytes after theirs."""
        for own in self._host_storages:
            if -storage.nbytes() < (shift := storage.data_ptr() - own.data_ptr()) < own.nbytes():
                return self._memory[own], shift
        return [], 0

    def _note_dtype(self, tensor: Tensor) -> None:
        if tensor.is_floating_point():
            self.epsilon = max(self.epsilon, torch.finfo(tensor.dtype).eps)


class _Operations(TorchDispatchMode):
    """The torch mode that hands each low-level (ATen) operation to the recorder."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._recorder.operate(func, args, kwargs or {})


class _Calls(TorchFunctionMode):
    """The torch mode that hands each call of a torch function to the recorder."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._recorder.call(func, args, kwargs or {})


def graph_of(tensor: Tensor, seen: set[Any]) -> Iterator[Any]:
    """Each node of the autograd graph behind `tensor` that is not yet in `seen`, to which it is added."""
    waiting = [tensor.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            waiting.extend(parent for parent, _ in node.next_functions)


def leaves_of(nodes: Iterator[Any] | list[Any]) -> set[int]:
    """The `id` of each leaf among these nodes."""
    return {id(node.variable) for node in nodes if hasattr(node, "variable")}


def raises(work: Callable[[], object]) -> bool:
    try:
        work()
    except Exception:
        return True
    return False


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def _in_custom_function() -> bool:
    """Autograd switches off both of its modes inside a function's `forward`, and `no_grad` only the backward one."""
    return not (torch._C._is_fwd_grad_enabled() or torch.is_grad_enabled() or torch.is_inference_mode_enabled())


def _overlap(one: Window, other: Window) -> bool:
    return max(one.offset, other.offset) < min(one.end, other.end)


def _shares_memory(output: Tensor, inputs: Sequence[Tensor]) -> bool:
    storage = storage_of(output)
    return storage is not None and any(storage_of(tensor) is storage for tensor in inputs)
