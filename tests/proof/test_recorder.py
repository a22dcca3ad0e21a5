"""A tape is the code's own function at every point, with its true gradient, or else the recorder says why not."""

import copy
import gc
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.proof.tracing.recording import proof_of, record

pytestmark = pytest.mark.filterwarnings("ignore")


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        return z

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


def after(action):
    def loss(z):
        action(z)
        return z

    return loss


def reverse_by_module_hook(z):
    module = nn.Identity()
    module.register_full_backward_hook(lambda _, inputs, outputs: (-inputs[0],))
    return module(z)


def write_seen_through_an_old_view(z):
    total = torch.zeros(3)
    view = total[:2]
    total += z.sin()
    return view


def write_seen_through_a_detached_alias(z):
    total = torch.zeros(3)
    alias = total.detach().requires_grad_()
    total += z
    return alias + z


def write_through_a_detached_alias(z):
    total = torch.zeros(3)
    total.detach().add_(z)
    return total + z


def caught_error(z):
    with suppress(RuntimeError):
        torch.linalg.cholesky(z.diag())
    return z


def lossy_saved_tensors(z):
    with torch.autograd.graph.saved_tensors_hooks(torch.zeros_like, lambda saved: saved):
        return z * torch.ones(3)


def in_a_thread(z):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.sin, z).result() + z


def scripted(z):
    return torch.jit.CompilationUnit("def f(z):\n    return z if bool(z.sum() > 0) else -z\n").f(z)


def filled(z):
    table = torch.empty(2, 3)
    table[0], table[1, :2], table[1, 2] = z, z[1:].exp(), 1.0
    table.t()[0] += z[:2]
    return table


WHOLE = {
    "detach": lambda z: z * z.detach(),
    "data": lambda z: z + z.data,
    "a parameter": lambda z: z + nn.Parameter(z),
    "no_grad": lambda z: z + torch.no_grad()(torch.exp)(z),
    "inference_mode": lambda z: z + torch.inference_mode()(torch.exp)(z),
    "a write under no_grad": after(torch.no_grad()(lambda z: z.mul_(2))),
    "an assignment under no_grad": after(torch.no_grad()(lambda z: z.__setitem__(0, 1.0))),
    "a write to data": after(lambda z: z.data.mul_(2)),
    "an assignment to data": after(lambda z: setattr(z, "data", z.data.exp())),
    "where": lambda z: torch.where(z > 0, z, 2 * z),
    "argmax": lambda z: z.gather(0, z.argmax(0, keepdim=True)),
    "sort": lambda z: z.sort().values[1],
    "an integer cast": lambda z: z + z.long(),
    "as_strided": lambda z: z[:1].as_strided((3,), (1,)).exp(),
    "a change of shape in place": lambda z: z.unsqueeze_(0).exp(),
    "a custom function": Reverse.apply,
    "a tensor hook": after(lambda z: z.register_hook(torch.neg)),
    "a module hook": reverse_by_module_hook,
    "saved-tensor hooks": lossy_saved_tensors,
    "checkpoint": lambda z: checkpoint(torch.sin, z, use_reentrant=False),
    "a write through a view": after(lambda z: z[:1].sin_()),
    "an old view": write_seen_through_an_old_view,
    "a detached reader": write_seen_through_a_detached_alias,
    "a detached writer": write_through_a_detached_alias,
    "a table that is filled": filled,
    "vmap": lambda z: torch.vmap(lambda row: row * row.detach())(z),
    "a tensor of indices": lambda z: z[torch.stack([z.argmin(), z.argmax()])],
    "arguments that come back": lambda z: torch.broadcast_tensors(z.contiguous(), F.dropout(z, training=False))[1],
    "casts": lambda z: z.double().exp().float().type(torch.FloatTensor),
    "compiled": lambda z: torch.compile(torch.sin, backend="eager")(z),
}
PARTIAL = {
    "item": lambda z: z * z[0].item(),
    "float": lambda z: z * float(z[0]),
    "tolist": lambda z: z * z.tolist()[0],
    "numpy": lambda z: z * float(z.numpy(force=True)[0]),
    "text": lambda z: z * len(str(z)),
    "torch.tensor": lambda z: z * torch.tensor([z[0], z[1], z[2]]),
    "a new leaf": lambda z: z + torch.tensor([z[0], z[1], z[2]], requires_grad=True),
    "torch.Tensor": lambda z: z * torch.Tensor([z[0], z[1], z[2]]),
    "new_tensor": lambda z: z * z.new_tensor([z[0]]),
    "a list of indices": lambda z: z[[z.argmin(), z.argmax()],],
    "a list beside the same indices": lambda z: z.outer(z)[(order := z.argsort()), list(order)],
    "one index, also in a list": lambda z: z.outer(z)[(best := z.argmax()), [best]],
    "a list of indices to write at": after(lambda z: z.__setitem__([z.argmin()], 0.0)),
    "a deque": lambda z: z + z.new_tensor(deque(z)),
    "a slice": lambda z: z[: z.argmax() + 1],
    "a size": lambda z: z.new_ones([z.argmax() + 1]) * z[0],
    "a fill value": lambda z: z + torch.full_like(z, z.detach()[0]),
    "a shift": lambda z: z.roll([z.argmax()], [0]),
    "places to split at": lambda z: z.tensor_split(z.argmax()[None] + 1)[0],
    "a copy": lambda z: z + copy.copy(z),
    "a mask": lambda z: z[z > 0],
    "a branch": lambda z: z if z.sum() > 0 else -z,
    "equal": lambda z: z * torch.equal(z, torch.ones(3)),
    "a shape": lambda z: z * len(z.unique()),
    "other bits": lambda z: z + z.view(torch.int32),
    "a sparse result": lambda z: z.to_sparse().sin().to_dense(),
    "a result beside a write": lambda z: F.rrelu(z, training=True),
    "a caught error": lambda z: caught_error(-z),
    "a thread": in_a_thread,
    "scripted": scripted,
}


def recorded(loss):
    weight = torch.ones(3, requires_grad=True)
    return record(lambda: loss(weight + 1).square().sum(), [weight])


@pytest.mark.parametrize("name", WHOLE)
def test_a_replay_elsewhere_has_the_codes_value_and_the_true_gradient(name):
    recorder, tape = recorded(WHOLE[name])
    assert recorder.leak is None and recorder.hidden is None
    point = torch.tensor([0.3, -1.6, 0.8], requires_grad=True)
    expected = WHOLE[name](point + 1).square().sum()
    assert tape.replay([point], wide=False) == expected
    wide = point.detach().double().requires_grad_()
    assert tape.replay([wide]).item() == pytest.approx(expected.item(), rel=1e-6)
    assert torch.autograd.gradcheck(lambda leaf: tape.replay([leaf]), wide)


@pytest.mark.parametrize("name", PARTIAL)
def test_a_value_that_leaves_torch_is_noticed(name):
    recorder, _ = recorded(PARTIAL[name])
    assert recorder.leak or recorder.hidden
    assert name not in ("item", "tolist", "numpy") or recorder.leak == name


def test_what_only_a_log_would_read_is_not_on_the_tape():
    weight = torch.ones(3, requires_grad=True)
    assert proof_of(lambda: after(lambda z: z.detach().sin().argmax())(weight + 1).exp().sum(), [weight]).convex


@pytest.mark.parametrize("derive", [lambda w: w[1:], lambda w: w.data[1:], torch.no_grad()(lambda w: w[1:])])
def test_an_alias_that_was_made_beforehand_follows_the_parameter(derive):
    weight = torch.ones(3, requires_grad=True)
    alias = derive(weight)
    recorder, tape = record(lambda: alias.sum(), [weight])
    assert recorder.aliased == {0} and tape.replay([torch.tensor([1.0, 2.0, 4.0])]) == 6


def test_parameters_that_are_views_of_one_vector_stay_apart():
    model, X = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)), torch.randn(5, 2)
    nn.utils.vector_to_parameters(torch.randn(9), model.parameters())
    assert proof_of(lambda: model(X).square().sum(), list(model[2].parameters())).convex


def test_a_constant_is_a_copy():
    weight, data = torch.ones(3, requires_grad=True), torch.arange(3.0)
    _, tape = record(lambda: weight @ data + weight @ data.clone(), [weight])
    data.zero_()
    assert tape.replay([weight]) == 6


def test_the_digest_follows_operations_and_constants_but_not_the_point():
    def digest(point, scale=2.0, data=1.0, function=torch.exp):
        weight = torch.full((3,), point, requires_grad=True)
        return record(lambda: (function(scale * weight) * torch.full((3,), data)).sum(), [weight])[1].digest

    assert digest(1.0) == digest(2.0)
    assert len({digest(1.0), digest(1.0, scale=3.0), digest(1.0, data=2.0), digest(1.0, function=torch.cosh)}) == 4


def test_a_tape_keeps_none_of_the_codes_tensors_alive():
    weight, references = torch.ones(3, requires_grad=True), []
    remember = after(lambda z: references.extend([weakref.ref(z), weakref.ref(z.data.detach())]))
    kept = record(lambda: remember((2 * weight).exp()).sum(), [weight])
    gc.collect()
    assert kept and [reference() for reference in references] == [None] * 2
