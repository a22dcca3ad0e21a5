"""Compacted tapes are judged by the user's own code, in values and gradients."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import DECAY, assert_true_bounds, make_data, make_model
from torch_ct import GroupDROCertifier
from torch_ct.certifiers.loader_pieces import LoaderPieces
from torch_ct.problem.isolation import Scene
from torch_ct.problem.parameters import Parameters
from torch_ct.proof import compact, pooling
from torch_ct.proof.pieces import Closures
from torch_ct.proof.program import Program
from torch_ct.proof.tape import Constant
from torch_ct.rows.batches import Batches

X, Y, G = make_data(rows=36)
CLASS_WEIGHTS = torch.tensor([1.0, 2, 5], dtype=torch.float64)


def one_hot(y):
    return F.one_hot(y, 3).double()


def in_place(z, y):
    z -= one_hot(y)
    return z.abs_().sum(1)


KEEP_ROWS_APART = {
    "cross entropy": lambda z, y: F.cross_entropy(z, y, CLASS_WEIGHTS, reduction="none"),
    "smoothed": lambda z, y: F.cross_entropy(z, y, reduction="none", label_smoothing=0.1),
    "logistic": lambda z, y: F.binary_cross_entropy_with_logits(z, one_hot(y), reduction="none").mean(1),
    "one column": lambda z, y: (r := z[:, 1] - y) * r,
    "by hand": lambda z, y: z.logsumexp(1) - z.gather(1, y[:, None])[:, 0],
    "a factor for each class": lambda z, y: (z * CLASS_WEIGHTS - 1).square().sum(1),
    "in place": in_place,
}
MIX_ROWS = {
    "softmax over rows": lambda z, y: -z.log_softmax(0).sum(1),
    "centred": lambda z, y: (z - z.mean(0)).square().sum(1),
    "running sum": lambda z, y: z.cumsum(0).square().sum(1),
    "against the first row": lambda z, y: (z - z[:1]).square().sum(1),
    "reversed": lambda z, y: (z.flip(0)[:, 0] - y).square(),
    "transposed": lambda z, y: (z[:3].T - 1).square().sum(1).repeat(len(z) // 3),
    "pairs": lambda z, y: (z[:, :1] - z[:, 1]).square().sum(1),
    "reshaped": lambda z, y: (z.reshape(3, -1).T - one_hot(y)).square().sum(1),
}
LOSSES = KEEP_ROWS_APART | MIX_ROWS


def checked_program(model, pieces, groups):
    """The program of these pieces, which must agree with `groups`, a plain function, at a point other than its own."""
    parameters = Parameters(list(model.parameters()))
    x = parameters.read()
    program = Program(pieces, Scene(model, parameters, {}), x)
    program.place(3, np.arange(3), np.ones(3))
    losses, jacobian = program.jacobian(x.cos(), in_float32=False)
    parameters.write(x.cos())
    own = groups()
    rows = [parameters.flatten(torch.autograd.grad(loss, parameters.tensors, retain_graph=True)) for loss in own]
    torch.testing.assert_close((losses, jacobian), (torch.stack(own), torch.stack(rows)), rtol=1e-12, atol=1e-12)
    return program


def loader_program(loss, sizes):
    model, batches = make_model(), list(zip(X.split(sizes), Y.split(sizes), G.split(sizes), strict=True))

    def groups():
        losses = torch.cat([loss(model(x), y) for x, y, _ in batches])
        return [losses[k == G].mean() for k in range(3)]

    return checked_program(model, LoaderPieces(model, Batches(batches), loss, None), groups)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("size", [3, 6])
def test_batches_are_joined_unless_their_rows_interact(name, size):
    program = loader_program(LOSSES[name], size)
    assert len(program.tapes) == (1 if name in KEEP_ROWS_APART else len(X) // size)
    assert program.proof.convex


@pytest.mark.parametrize("name", KEEP_ROWS_APART)
@pytest.mark.parametrize("sizes", [1, [7, 2, 1, 9, 17]])
def test_batches_of_any_size_are_joined(name, sizes):
    assert len(loader_program(LOSSES[name], sizes).tapes) <= 2


BY_BATCH = {  # nothing that depends on the parameters shows that these look at their batch
    "centred labels": lambda z, y: (z[:, 0] - y + y.double().mean()).square(),
    "the batch's size": lambda z, y: z.square().sum(1) / len(y),
    "the row's place": lambda z, y: z.square().sum(1) * torch.arange(len(y)),
    "a branch on the labels": lambda z, y: z.square().sum(1) * (2 if y.sum() > 2 else 1),
    "a branch on the size": lambda z, y: z.square().sum(1) if len(y) < 9 else z.abs().sum(1),
    "labels as a table": lambda z, y: (z - F.embedding(y, y[:, None].double())).square().sum(1),
}


@pytest.mark.parametrize("name", ["cross entropy", "one column", "by hand", *MIX_ROWS, *BY_BATCH])
def test_small_batches_are_recorded_as_one_only_if_that_is_proved_to_change_nothing(name):
    rows = []

    def loss(z, y):
        rows.append(len(y))
        return (LOSSES | BY_BATCH)[name](z, y)

    loader_program(loss, 3)
    in_small_batches = rows.count(3) - 12  # the judge has run them all
    assert in_small_batches == (1 if name in KEEP_ROWS_APART else 13)


def test_a_joined_tape_has_a_limit(monkeypatch):
    monkeypatch.setattr(pooling, "_MOST_ELEMENTS", 150)
    monkeypatch.setattr(compact, "_JOINED_ELEMENTS", 150)
    assert 1 < len(loader_program(LOSSES["cross entropy"], 3).tapes) < 12


TOTALS = {  # with the tapes that each group is left with, of its three
    "sum": (lambda z, y: F.cross_entropy(z, y, CLASS_WEIGHTS, reduction="sum") / 12, 1),
    "mean": (lambda z, y: F.cross_entropy(z, y) * 4 / 12, 1),
    "mean of elements": (lambda z, y: F.mse_loss(z, one_hot(y)), 1),
    "plain mean": (lambda z, y: (z - one_hot(y)).abs().mean(), 1),
    "weighted mean": (lambda z, y: F.cross_entropy(z, y, CLASS_WEIGHTS), 3),
    "squared sum": (lambda z, y: z.sum().square(), 3),
    "shifted sum": (lambda z, y: z.square().sum() + 1, 3),
    "a scale for each piece": (lambda z, y: z.square().sum() * (1 + y @ torch.tensor([1, 3, 9, 27])).item(), 3),
}


@pytest.mark.parametrize(("total", "left"), TOTALS.values(), ids=TOTALS)
def test_the_pieces_of_a_closure_are_joined_if_they_add_up_alike(total, left):
    model = make_model()

    def pieces(k):
        return (total(model(x), y) for x, y in zip(X[k == G].split(4), Y[k == G].split(4), strict=True))

    closures = Closures([lambda k=k: pieces(k) for k in range(3)])
    assert len(checked_program(model, closures, lambda: [sum(pieces(k)) for k in range(3)]).tapes) == 3 * left


PICKS = {
    "mask": lambda losses, k: losses[k == G].mean(),
    "positions": lambda losses, k: losses[[k, -1, k, 7]].mean(),
    "index_select": lambda losses, k: losses.index_select(0, (k == G).nonzero()[:, 0]).mean(),
    "product": lambda losses, k: (losses * (k == G)).sum() / 12,
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("pick", PICKS.values(), ids=PICKS)
def test_rows_are_picked_first_unless_they_interact(name, pick):
    model = make_model()
    closures = [lambda k=k: pick(LOSSES[name](model(X), Y), k) for k in range(3)]
    program = checked_program(model, Closures(closures), lambda: [closure() for closure in closures])
    constants = [item.tensor for _, tape in program.tapes for item in tape.reads() if isinstance(item, Constant)]
    assert any(tensor.shape == X.shape for tensor in constants) == (name in MIX_ROWS)


@pytest.mark.parametrize("form", ["loader", "masks"])
def test_a_compacted_program_is_certified(form):
    model, overlapping = make_model(), torch.stack([G == 0, G == 1, (G == 2) | (torch.arange(36) < 4)], 1)
    if form == "loader":
        loader = list(zip(X.split(5), Y.split(5), overlapping.split(5), strict=True))
        certifier = GroupDROCertifier.from_loader(model, loader, nn.CrossEntropyLoss(reduction="none"), DECAY)
    else:
        closures = [lambda mask=mask: F.cross_entropy(model(X)[mask], Y[mask]) for mask in overlapping.T]
        certifier = GroupDROCertifier(model, closures, DECAY)
    certificate = certifier.solve()
    assert certificate.certified and certificate.convexity == "proved"
    assert_true_bounds(certificate, model, X, Y, overlapping)
