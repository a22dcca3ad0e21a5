import weakref
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from tests.linear import DECAY, assert_true_bounds, make_data, make_model
from torch_ct import GroupDROCertifier

X, Y, G = make_data(dtype=torch.float32)
DATA = TensorDataset(X, Y, G)
PER_ROW = partial(F.cross_entropy, reduction="none")
MEMBERS = torch.column_stack([G < 2, G > 0])


def certifier(loader, loss_fn=PER_ROW, **options):
    model = make_model(dtype=torch.float32)
    return model, GroupDROCertifier.from_loader(model, loader, loss_fn, DECAY, **options)


@pytest.mark.parametrize(
    ("loader", "groups", "options"),
    [
        (DataLoader(DATA, 32, shuffle=True), G, {}),
        (DataLoader(DATA, 90), G, {"method": "transport", "tol": 1e-2}),
        (DataLoader(TensorDataset(X, Y, MEMBERS), 50), MEMBERS, {}),
        ([{"x": X, "label": Y, "group": ["abc"[k] for k in G]}], G, {}),
        ([(G, X, Y)], G, {"unpack": lambda batch: (*batch[1:], batch[0])}),
    ],
)
def test_a_loader_replaces_the_loop(loader, groups, options):
    model, run = certifier(loader, **options)
    assert run.solve().certified
    assert_true_bounds(run.certificate, model, X, Y, groups)


def test_a_group_with_one_row_in_a_batch_survives_a_bare_squeeze():
    batches = [(X, Y, torch.arange(90).clamp(max=1))]
    assert certifier(batches, lambda outputs, targets: PER_ROW(outputs, targets).squeeze())[1].solve().certified


def test_one_graph_is_alive_at_a_time():
    alive, most = weakref.WeakSet(), [0]

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor

    def pack(tensor):
        alive.add(saved := Saved(tensor.detach()))
        return saved

    def loss_fn(outputs, targets):
        most[0] = max(most[0], len(alive))
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved.tensor):
            return PER_ROW(outputs, targets)

    assert certifier(DataLoader(DATA, 30), loss_fn)[1].solve().certified
    assert most == [0]


class Augmented(TensorDataset):
    def __getitem__(self, index):
        inputs, *rest = super().__getitem__(index)
        return inputs + 0.01 * torch.randn(4), *rest


@pytest.mark.parametrize(
    ("loader", "loss_fn", "message"),
    [
        (DataLoader(Augmented(X, Y, G), 32), PER_ROW, "random.*augmentation"),
        (DataLoader(DATA, 32, shuffle=True, drop_last=True), PER_ROW, "drops its last batch"),
        (DataLoader(DATA, 32, sampler=torch.utils.data.RandomSampler(DATA, True)), PER_ROW, "random"),
        (iter([(X, Y, G)]), PER_ROW, "only once"),
        ([(X, Y, G)], F.cross_entropy, "one loss per row"),
        ([], PER_ROW, "no rows"),
    ],
)
def test_a_loader_that_cannot_be_certified_says_why(loader, loss_fn, message):
    with pytest.raises((ValueError, TypeError), match=message):
        certifier(loader, loss_fn)[1].solve()


def test_a_group_that_appears_later_is_counted():
    batches = [(X[G < 2], Y[G < 2], G[G < 2])]
    model, run = certifier(batches)
    run.solve()
    batches.append((X[G == 2], Y[G == 2], G[G == 2]))
    assert_true_bounds(run.solve(), model, X, Y, G)
