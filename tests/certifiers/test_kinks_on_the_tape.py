"""Kinks in the user's own code, and `l1=`, in both certifiers. Clarabel is the judge."""

import copy
import io
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.kinked import diabetes, judge, row_losses, solved
from torch_ct import ConstrainedCertifier, GroupDROCertifier
from torch_ct.certifiers import stored
from torch_ct.methods.interior import linear
from torch_ct.methods.interior.path import Path

pytestmark = pytest.mark.filterwarnings("error:not certified", "ignore:Solution may be inaccurate")
TABLE, DECAY = diabetes(), 1e-3
X, NUMBERS, GROUPS = (torch.tensor(part) for part in (TABLE.X, TABLE.numbers, TABLE.groups))
LABELS = torch.tensor(TABLE.labels).double()
NAMED = {"hinge": {}, "mae": {}, "quantile": {"quantile": 0.9}, "logistic": {}, "mse": {}}
# Each way to write a loss, with the name under which the judge knows it.
WRITTEN = {
    "l1_loss": ("mae", F.l1_loss),
    "abs": ("mae", lambda z, y: (y - z).abs().mean()),
    "norm": ("mae", lambda z, y: torch.linalg.norm(z - y, 1) / len(y)),
    "relu": ("hinge", lambda z, y: F.relu(1 - (2 * y - 1) * z).mean()),
    "relu in place": ("hinge", lambda z, y: (1 - (2 * y - 1) * z).relu_().mean()),
    "clamp": ("hinge", lambda z, y: torch.clamp(1 - (2 * y - 1) * z, min=0).mean()),
    "clamp from above": ("hinge", lambda z, y: 1 - ((2 * y - 1) * z).clamp(max=1).mean()),
    "margin_ranking_loss": ("hinge", lambda z, y: F.margin_ranking_loss(z, 0 * y, 2 * y - 1, margin=1)),
    "maximum": ("quantile", lambda z, y: torch.maximum(0.9 * (y - z), -0.1 * (y - z)).mean()),
    "minimum": ("quantile", lambda z, y: -torch.minimum(0.9 * (z - y), 0.1 * (y - z)).mean()),
    "two relus": ("quantile", lambda z, y: (0.9 * (y - z).relu() + 0.1 * (z - y).relu()).mean()),
    "leaky_relu": ("quantile", lambda z, y: (F.leaky_relu(y - z, 0.5) * 2 - 1.1 * (y - z)).mean()),
}


def new_model(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Linear(10, 1, dtype=dtype)


def closures(model, name, loss):
    rows = [part.to(next(model.parameters()).dtype) for part in (X, torch.tensor(TABLE.targets(name)))]
    parts = [[part[k == GROUPS] for part in rows] for k in range(4)]
    return [lambda x=x, y=y: loss(model(x)[:, 0], y) for x, y in parts]


def assert_true(certificate, model, name, weight_decay=DECAY, groups=TABLE.groups, **options):
    solution = judge(model, TABLE.X, TABLE.targets(name), groups, name, weight_decay, **NAMED[name], **options)
    assert certificate.lower <= solution.optimum + 1e-8 and solution.of_head <= certificate.upper + 1e-12
    if certificate.certified and options.get("l1"):
        np.testing.assert_array_equal(model.weight == 0, np.abs(solution.weight) < 1e-6)


@pytest.mark.parametrize("written", WRITTEN)
def test_a_kink_is_found_however_it_is_written(written):
    model = new_model()
    certificate = GroupDROCertifier(model, closures(model, *WRITTEN[written]), DECAY).solve(max_passes=80)
    assert_true(certificate, model, WRITTEN[written][0])


@pytest.mark.parametrize("weight_decay", [0, DECAY])
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("logistic", F.binary_cross_entropy_with_logits),
        ("mse", lambda z, y: 2 * F.huber_loss(z, y, delta=100.0)),
        ("mse", lambda z, y: ((z - y).relu().square() + (y - z).abs().pow(2) + (y - z).relu() ** 2).mean() / 2),
        WRITTEN["relu"],
    ],
)
def test_l1_gives_exact_zeros(name, loss, weight_decay):
    model = new_model(torch.float32)
    certificate = GroupDROCertifier(model, closures(model, name, loss), weight_decay, l1={"weight": 0.03}).solve()
    solution = judge(model, X.float().double().numpy(), TABLE.targets(name), TABLE.groups, name, weight_decay, l1=0.03)
    assert certificate.lower - 1e-7 <= solution.optimum <= certificate.upper + 1e-7
    np.testing.assert_array_equal(model.weight == 0, np.abs(solution.weight) < 1e-6)
    assert certificate.settings["l1"] == {"weight": 0.03, "bias": 0.0}


def test_one_number_penalizes_every_parameter():
    model = new_model()
    certificate = GroupDROCertifier(model, closures(model, "mse", F.mse_loss), 0, l1=10.0).solve()
    assert not model.weight.any() and not model.bias.any()
    assert certificate.upper == pytest.approx(
        max(NUMBERS[k == GROUPS].square().mean().item() for k in range(4)), abs=1e-9
    )


def test_one_closure_may_count_a_row_in_several_groups():
    model, members = new_model(), np.column_stack([TABLE.X[:, 0] > -1, TABLE.X[:, 0] < 0, TABLE.X[:, 2] > 0.5])
    means = torch.tensor(members / members.sum(0))
    certificate = GroupDROCertifier(model, lambda: (model(X)[:, 0] - NUMBERS).abs() @ means, DECAY).solve()
    assert_true(certificate, model, "mae", groups=members)


@pytest.mark.parametrize("layer", ["sparse", "bag"])
def test_wide_programs_are_solved_by_iterations(layer):
    model, table = new_model(), nn.EmbeddingBag(10, 1, mode="sum", dtype=torch.float64)
    if layer == "bag":  # which has no second derivative
        trained = nn.ModuleList([table, nn.ParameterDict({"bias": model.bias})])
        outputs = lambda: table(torch.arange(10).expand(442, 10), per_sample_weights=X) + model.bias  # noqa: E731
    else:
        trained, outputs = model, lambda: torch.sparse.mm(X.to_sparse(), model.weight.T) + model.bias
    means = F.one_hot(GROUPS) / GROUPS.bincount().double()
    with mock.patch.object(linear, "_ALWAYS_WHOLE", 0):
        certificate = GroupDROCertifier(trained, lambda: (outputs()[:, 0] - NUMBERS).abs() @ means, DECAY).solve()
    model.weight.data = table.weight.data.T if layer == "bag" else model.weight.data
    assert_true(certificate, model, "mae")


def test_a_loader_that_shuffles_keeps_its_certificate():
    model, loader = new_model(), DataLoader(TensorDataset(X, NUMBERS[:, None], GROUPS), 100, shuffle=True)
    certifier = GroupDROCertifier.from_loader(model, loader, nn.L1Loss(reduction="none"), DECAY, l1={"weight": 0.03})
    assert certifier.solve().certified and certifier.certificate.certified
    assert_true(certifier.certificate, model, "mae", l1=0.03)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("l1", [0.0, 0.02])
def test_kinks_in_constraints(l1, dtype):
    model, positive = new_model(dtype), TABLE.labels == 1
    x, y = X.to(dtype), LABELS.to(dtype)
    constraints = {
        "hinge": (lambda: F.relu(1 - model(x[positive])).mean(), 0.3),
        "covariance": (lambda: (model(x)[:, 0] * x[:, 0]).mean().abs(), 0.01),
        "norm": (lambda: model.weight.abs().sum(), 2.0),
    }
    objective = lambda: F.binary_cross_entropy_with_logits(model(x)[:, 0], y)  # noqa: E731
    certificate = ConstrainedCertifier(model, objective, constraints, DECAY, l1={"weight": l1}).solve(150)
    w, b, rows = cp.Variable(10), cp.Variable(), x.double().numpy()
    z = rows @ w + b
    limits = [cp.mean(cp.pos(1 - z[positive])) <= 0.3, cp.abs(z @ rows[:, 0]) / 442 <= 0.01, cp.norm1(w) <= 2]
    penalties = DECAY / 2 * (cp.sum_squares(w) + b**2) + l1 * cp.norm1(w)
    optimum = solved(cp.mean(row_losses(z[:, None], TABLE.labels, "logistic")) + penalties, limits)
    assert certificate.lower - 1e-8 <= optimum <= certificate.upper + 1e-8
    assert all(closure() <= bound + 2e-6 for closure, bound in constraints.values())
    assert not l1 or (model.weight[0] == 0).tolist() == (np.abs(w.value) < 1e-6).tolist()


def test_a_constraint_with_a_kink_can_be_infeasible():
    model = new_model()
    constraints = {"error": (lambda: F.l1_loss(model(X)[:, 0], NUMBERS), 0.1)}
    with pytest.warns(UserWarning, match="infeasible"):
        ConstrainedCertifier(model, lambda: model.bias.square().sum(), constraints, DECAY).solve(600)


@pytest.mark.parametrize("has_cache", [True, False])
def test_a_checkpoint_resumes_and_keeps_its_bounds(has_cache):
    def certifier_of(model, l1=0.03):
        return GroupDROCertifier(model, closures(model, "mae", F.l1_loss), DECAY, l1={"weight": l1})

    def resumed(certifier, model):
        torch.save(certifier.state_dict(), file := io.BytesIO())
        other = certifier_of(model)
        with mock.patch.object(stored, "this_code", stored.this_code if has_cache else str):
            other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        return other

    first, model = certifier_of(new_model()), new_model()
    first.step()
    second = resumed(first, model)
    assert_true(second.solve(), model, "mae", l1=0.03)
    with mock.patch.object(Path, "start", side_effect=AssertionError("the witness is enough")):
        third = resumed(second, new_model())
    assert third.certificate.certified and third.certificate.lower == pytest.approx(second.certificate.lower, abs=1e-11)
    with pytest.raises(ValueError, match="another problem: l1 is"):
        certifier_of(new_model(), l1=0).load_state_dict(second.state_dict())


def test_steps_and_certify():
    model = new_model()
    certifier = GroupDROCertifier(model, closures(model, *WRITTEN["relu"]), 0, l1={"weight": 0.03})
    before, assessed = copy.deepcopy(model), certifier.certify()
    assert_true(assessed, before, "hinge", 0, l1=0.03)
    for _ in range(30):
        certifier.step()
    assert certifier.done and assessed.lower == pytest.approx(certifier.certificate.upper, abs=2e-6)


@pytest.mark.parametrize("corrupt", [lambda s: 3 * s - 1, lambda s: 1 - s, lambda s: s[::-1].copy(), lambda s: s[:9]])
@pytest.mark.parametrize("written", ["abs", "clamp from above", "minimum"])
def test_corrupt_slopes_never_give_a_false_bound(written, corrupt):
    model, honest = new_model(), Path.slopes
    with (
        mock.patch.object(Path, "slopes", lambda *arguments: corrupt(honest(*arguments))),
        pytest.warns(match="not certified"),
    ):
        certificate = GroupDROCertifier(model, closures(model, *WRITTEN[written]), 0.1).solve(max_passes=30)
    assert_true(certificate, model, WRITTEN[written][0], 0.1)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: z.relu().square().sum(),  # a line is not under it once it is squared
        lambda z: (lambda r: (r * r).sum() + r.sum())(z.relu()),
        lambda z: z.abs().exp().sum(),
        lambda z: z.square().abs().sum(),  # a falling line of a convex function is concave
        lambda z: z.norm(),
        lambda z: z.abs().sum() - 2 * z.relu().sum(),  # not convex
    ],
)
def test_what_a_line_could_not_stand_for_is_no_kink(loss):
    model = new_model()
    certifier = GroupDROCertifier(model, [lambda: loss(model(X))], DECAY)
    assert not any(found.steps for _, found in certifier._session.subject.program.kinks)


def test_each_entry_of_a_vector_constraint_may_have_kinks():
    model, means = new_model(), F.one_hot(GROUPS) / GROUPS.bincount().double()
    constraints = {
        "errors": (lambda: (model(X)[:, 0] - NUMBERS).abs() @ means, 0.7),
        "mean": (lambda: model(X).mean(), (0.05, 0.05)),
    }
    certificate = ConstrainedCertifier(model, lambda: model.weight.abs().sum(), constraints, DECAY).solve(200)
    w, b = cp.Variable(10), cp.Variable()
    limits = [cp.abs(TABLE.X @ w + b - TABLE.numbers) @ means.numpy() <= 0.7, cp.mean(TABLE.X @ w + b) == 0.05]
    optimum = solved(cp.norm1(w) + DECAY / 2 * (cp.sum_squares(w) + b**2), limits)
    assert certificate.lower - 1e-8 <= optimum <= certificate.upper + 1e-8


def test_a_run_that_stalls_at_a_kink_inside_another_names_it():
    model = new_model()
    losses = [lambda: ((model(X[:40])[:, 0] - NUMBERS[:40]).abs() - 0.5).relu().mean()]
    with pytest.warns(UserWarning, match="at the kink of relu"):
        GroupDROCertifier(model, losses, 0, l1={"weight": 0.1}).solve()


def test_a_bound_from_below_on_a_convex_closure_is_named():
    model = new_model()
    constraints = {"size": (lambda: model.weight.square().sum(), (3, None))}
    with pytest.warns(UserWarning, match="from below, as on 'size', needs a closure that is concave"):
        ConstrainedCertifier(model, lambda: model(X).square().mean(), constraints).solve()


def test_what_is_not_supported_is_refused_at_once():
    model, network = new_model(), nn.Sequential(nn.Linear(10, 2), nn.Tanh(), nn.Linear(2, 1)).double()
    losses = closures(model, "mse", F.mse_loss)
    with pytest.raises(ValueError, match="l1= needs losses that are proved convex"):
        GroupDROCertifier(network, closures(network, "mse", F.mse_loss), l1=0.1)
    with pytest.raises(ValueError, match="l1= is not supported with method='transport'"):
        GroupDROCertifier(model, losses, l1=0.1, method="transport")
    with pytest.raises(ValueError, match="l1 has the key 'weights'"):
        GroupDROCertifier(model, losses, l1={"weights": 0.1})
    with pytest.raises(ValueError, match="weight_decay must be positive"):
        GroupDROCertifier(model, losses, 0, l1={"weight": 0})
