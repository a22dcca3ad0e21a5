"""What the recorder does not know to be safe loses the proof, and never the truth."""

import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd import forward_ad
from torch.nn.attention.flex_attention import flex_attention
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.linear import DECAY, assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import GroupDROCertifier, Simplex, fit_head, solve_saddle

X, Y, G = make_data(dtype=torch.float32)
PER_ROW = nn.CrossEntropyLoss(reduction="none")
pytestmark = pytest.mark.filterwarnings("ignore:not certified")


def head():
    return make_model(dtype=torch.float32)


def certifier_of(model, forward=None, loss=F.cross_entropy, **options):
    return GroupDROCertifier(model, closures(forward or model, X, Y, G, loss), DECAY, **options)


def logged(outputs, targets):
    loss = F.cross_entropy(outputs, targets)
    loss.item()
    return loss


class Frozen(nn.Linear):
    """A frozen layer in any dtype, between float32 tensors. It counts the rows that it sees."""

    def __init__(self, dtype=torch.float32, before=lambda x: x):
        torch.manual_seed(1)
        super().__init__(4, 4, dtype=dtype)
        self.requires_grad_(False)
        self.before, self.rows = before, 0

    def forward(self, x):
        self.rows += len(x)
        return super().forward(self.before(x).to(self.weight.dtype)).float()


def test_a_minimum_taken_through_a_list_of_indices_is_not_proved():
    def easiest(outputs, _):
        losses = -outputs.log_softmax(1)[:, :2]
        return losses[range(len(losses)), list(losses.argmin(1))].mean()

    certificate = certifier_of(head(), loss=easiest).solve(max_passes=10)
    assert certificate.convexity != "proved"


@pytest.mark.parametrize("loss", [F.cross_entropy, logged])
@pytest.mark.parametrize("inputs_need_gradients", [True, False])
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_parameters_under_reentrant_checkpointing_are_trained(loss, inputs_need_gradients):
    model = head()

    def forward(x):
        x = x.clone().requires_grad_(inputs_need_gradients)
        return checkpoint(F.linear, x, model.weight.detach() * 0, use_reentrant=True) + inner(x) + model.bias

    def inner(x):
        return checkpoint(lambda rows: F.linear(rows, model.weight), x, use_reentrant=True)

    certificate = certifier_of(model, forward, loss).solve()
    assert certificate.certified and "unused_parameters" not in certificate.settings
    assert_true_bounds(certificate, model, X, Y, G)


def test_a_parameter_behind_a_branch_is_trained_with_a_warning():
    model = nn.ModuleList([head(), head()])
    with pytest.warns(UserWarning, match=r"such as '1\.weight', get no gradient at the start.*freeze them"):
        certifier = certifier_of(model, lambda x: model[int(model[0].bias.abs().max() > 100)](x))
    certificate = certifier.solve(max_passes=20)
    worst = max(loss().item() for loss in closures(model[0], X, Y, G).values())
    assert "unused_parameters" not in certificate.settings
    assert certificate.upper == pytest.approx(worst + DECAY / 2 * flat(model).square().sum().item(), rel=1e-5)


def test_a_gate_without_a_gradient_is_not_unused():
    model = nn.ModuleList([head(), head()])
    certifier = certifier_of(model, lambda x: model[0](x).gather(1, model[1](x).argsort(1)))
    assert "unused_parameters" not in certifier.certificate.settings


@pytest.mark.parametrize("fence", [torch.no_grad(), lambda layer: lambda x: layer(x).detach()])
def test_a_backbone_that_the_code_fences_off_stays_as_it_is_though_a_loss_is_logged(fence):
    model = nn.Sequential(nn.Linear(4, 4), head())
    before, embed = flat(model[0]), fence(model[0].forward)
    with pytest.warns(UserWarning, match=r"unused, such as '0\.weight'"):
        certificate = certifier_of(model, lambda x: model[1](embed(x)), logged).solve()
    assert certificate.certified and torch.equal(flat(model[0]), before)


DRAWS = {
    "torch": lambda: float(torch.rand(())),
    "NumPy": np.random.rand,
    "Python": random.random,
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("entry", ["closures", "model", "loader", "saddle"])
def test_a_draw_that_seldom_strikes_is_refused(draw, entry):
    def flip(x):
        return -x if draw() < 1e-4 else x

    class Rows:
        def __iter__(self):
            yield flip(X), Y, G

    model = nn.Sequential(Frozen(before=flip), head())
    calls = {
        "closures": lambda: certifier_of(model),
        "model": lambda: GroupDROCertifier.from_loader(model, [(X, Y, G)], PER_ROW),
        "loader": lambda: GroupDROCertifier.from_loader(model[1], Rows(), PER_ROW),
        "saddle": lambda: solve_saddle(lambda x, y: y @ (x - flip(X[:3])).square().sum(1), X[4], Simplex(3), 2.0),
    }
    with pytest.raises(ValueError, match="random"):
        calls[entry]()


def test_a_draw_that_is_switched_on_later_is_refused():
    chance = [0.0]
    certifier = certifier_of(nn.Sequential(Frozen(before=lambda x: x * (random.random() >= chance[0])), head()))
    assert certifier.solve().certified
    chance[0] = 1e-4
    with pytest.raises(ValueError, match="random"):
        certifier.solve()


def test_a_draw_that_nothing_reads_costs_no_pass():
    model = nn.Sequential(Frozen(before=lambda x: (torch.rand(()), x)[1]), head())
    assert certifier_of(model).solve().certified and model[0].rows <= 4 * len(X)


def test_a_draw_that_changes_nothing_is_tried_on_a_few_rows():
    model = nn.Sequential(Frozen(before=lambda x: x + 0 * np.random.rand()), head())
    inputs, targets, groups = make_data(rows=900, dtype=torch.float32)
    assert GroupDROCertifier.from_loader(model, [(inputs, targets, groups)], PER_ROW, DECAY).solve().certified
    assert model[0].rows <= 4 * len(inputs)


def test_a_closure_may_read_a_shuffling_loader():
    model = nn.Sequential(Frozen(torch.bfloat16), head())

    def pieces(k):
        for x, y in DataLoader(TensorDataset(X[k == G], Y[k == G]), 7, shuffle=True):
            yield PER_ROW(model(x), y).sum() / int((k == G).sum())

    certificate = GroupDROCertifier(model, [lambda k=k: pieces(k) for k in range(3)], DECAY, 1e-3).solve()
    assert certificate.certified and model[0].rows <= 4 * len(X)


def test_state_that_the_best_weights_hide_is_refused_too():
    class Grows(nn.Module):
        """Its first output is zero, so the best weights are zero. With its later ones, others do better."""

        calls = torch.zeros(())

        def forward(self, x):
            self.calls = self.calls + 1
            return x * (self.calls - 1)

    model = nn.Sequential(Grows(), nn.Linear(4, 1, bias=False))
    nn.init.zeros_(model[1].weight)
    with pytest.raises(ValueError, match="keeps state between calls"):
        GroupDROCertifier(model, [lambda: (model(X) - X[:, :1]).square().mean()], DECAY).solve()


@pytest.mark.parametrize("where", ["attribute", "buffer"])
def test_state_between_calls_is_refused_by_name(where):
    class Smooths(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("buffer", torch.zeros(4))
            self.attribute = torch.zeros(4)

        def forward(self, x):
            setattr(self, where, 0.9 * getattr(self, where) + 0.1 * x.mean(0))
            return x - getattr(self, where)

    model = nn.Sequential(Smooths(), head())
    before = flat(model)
    with pytest.raises(ValueError, match=f"keeps state between calls, in '0.{where}'"):
        certifier_of(model).solve()
    assert torch.equal(flat(model), before) and not getattr(model[0], where).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("source", ["dropout", "the model's own generator", "a shuffling loader"])
def test_half_precision_hides_no_noise(dtype, source):
    generator = np.random.default_rng(0)

    def noisy(x):
        return x + 0.02 * torch.from_numpy(generator.normal(size=x.shape)).float()

    def collate(rows):
        x, y, g = torch.utils.data.default_collate(rows)
        return noisy(x), y, g

    before = {"dropout": lambda x: F.dropout(x, 0.01), "a shuffling loader": lambda x: x}.get(source, noisy)
    model = nn.Sequential(Frozen(dtype, before), head())
    shuffling = DataLoader(TensorDataset(X, Y, G), 32, shuffle=True, collate_fn=collate)
    with pytest.raises(ValueError, match="random"):
        GroupDROCertifier.from_loader(model, shuffling if "loader" in source else [(X, Y, G)], PER_ROW, DECAY).solve()


def test_half_precision_hides_no_edited_label():
    inputs, targets, groups = make_data(rows=1500, dtype=torch.float32)
    model, labels = nn.Sequential(Frozen(torch.bfloat16), head()), targets.tolist()
    losses = closures(model, inputs, torch.arange(1500), groups, lambda z, rows: logged(z, torch.tensor(labels)[rows]))
    certifier = GroupDROCertifier(model, losses, DECAY)
    assert certifier.solve().certified
    labels[1400] = (labels[1400] + 1) % 3
    assert not certifier.certificate.certified


def attend(x):
    rows = x.view(-1, 1, 2, 2)
    return flex_attention(rows, rows, rows).reshape(-1, 4)


UNRECORDED = {
    "cond": lambda x: torch.cond(x.sum() > 0, torch.sin, torch.cos, (x,)),
    "flex_attention": attend,
    "jvp": lambda x: torch.func.jvp(torch.sin, (x,), (x,))[1],
}


@pytest.mark.parametrize("transform", UNRECORDED.values(), ids=UNRECORDED)
@pytest.mark.filterwarnings("ignore:flex_attention called without")
def test_code_that_refuses_to_be_recorded_is_the_program_itself(transform):
    model, features = head(), torch.empty_like(X)
    for k in range(3):
        features[k == G] = transform(X[k == G])
    certificate = certifier_of(model, lambda x: model(transform(x)), tol=1e-4).solve()
    assert certificate.certified
    own = max(loss().item() for loss in closures(model, features, Y, G).values())
    optimum = fit_head(features.double(), Y, G, weight_decay=DECAY, tol=1e-9).certificate
    assert certificate.lower <= optimum.upper and own + DECAY / 2 * flat(model).square().sum() <= certificate.upper


def by_jvp(model, x):
    return torch.func.jvp(model, (x,), (torch.ones_like(x),))


def by_dual_numbers(model, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(model(forward_ad.make_dual(x, torch.ones_like(x))))


def by_jacfwd(model, x):
    return model(x), torch.func.jacfwd(model)(x[0]).sum(1)


def by_cond(model, x):
    return model(x), torch.cond(x.abs().sum() > 0, lambda w: w.sum(1), lambda w: w.mean(1), (model.weight,))


@pytest.mark.parametrize("with_slopes", [by_jvp, by_dual_numbers, by_jacfwd, by_cond])
def test_a_transform_of_the_trained_layer_is_solved(with_slopes):
    def loss(pair, targets):
        return F.cross_entropy(pair[0], targets) + pair[1].square().mean()

    model, twin = head(), head()
    certificate = certifier_of(model, lambda x: with_slopes(model, x), loss, tol=1e-4).solve()
    optimum = certifier_of(twin, lambda x: (twin(x), twin.weight.sum(1)), loss).solve()
    assert certificate.certified and certificate.lower <= optimum.upper and optimum.lower <= certificate.upper


def test_a_heads_loss_that_refuses_to_be_recorded_is_used_as_it_is():
    def loss(outputs, targets):
        return torch.func.jvp(lambda scale: scale * PER_ROW(outputs, targets), (torch.ones(()),), (torch.ones(()),))[1]

    fit = fit_head(X, Y, G, loss, DECAY, tol=1e-4)
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, fit.head, X, Y, G)


def test_an_error_of_the_codes_own_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError):
        certifier_of(head(), loss=lambda *_: 1 / 0)


@pytest.mark.parametrize("pool_is_kept", [False, True])
def test_a_model_that_runs_in_threads_is_proved(pool_is_kept):
    model, kept = nn.Sequential(Frozen(), head()), ThreadPoolExecutor(2)

    def forward(x):
        with ThreadPoolExecutor(2) as new:
            return torch.cat(list((kept if pool_is_kept else new).map(model, x.chunk(2))))

    certificate = certifier_of(model, forward).solve()
    assert certificate.certified and certificate.convexity == "proved" and model[0].rows <= 4 * len(X)
    assert not model._forward_hooks and not kept.submit(torch._C._len_torch_dispatch_stack).result()
    assert_true_bounds(certificate, model[1], model[0](X), Y, G)
    kept.shutdown()


def test_fits_in_two_threads_leave_no_mode_switched_on():
    start = threading.Barrier(2)

    def fit(_):
        start.wait()
        return fit_head(X, Y, G, lambda z, t: PER_ROW(z, t), DECAY).certificate.certified

    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        assert all(pool.map(fit, range(2)))
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()
