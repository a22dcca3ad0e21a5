"""Hinge, absolute and quantile losses and the l1 penalty in the head entries, judged by Clarabel."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import nn

import torch_ct
from tests.kinked import TABLES, diabetes, judge, one_hot
from torch_ct import HeadFit, HeadGap, evaluate, fit_head, refit_head
from torch_ct.methods.interior import factors, linear

pytestmark = pytest.mark.filterwarnings("error:not certified", "ignore:Solution may be inaccurate")
TABLE = diabetes()
LOSSES = {"hinge": {}, "mae": {}, "quantile": {"quantile": 0.9}}
CLARABEL_ERROR = 1e-8


def assert_solved(X, y, groups, loss, weight_decay=1e-4, **options):
    fit = fit_head(X, y, groups, loss, weight_decay, **options)
    certificate, solution = fit.certificate, judge(fit.head, X, y, groups, loss, weight_decay, **options)
    assert certificate.certified and certificate.gap <= 1e-6 and certificate.convexity == "proved"
    assert certificate.lower - CLARABEL_ERROR <= solution.optimum <= certificate.upper + CLARABEL_ERROR
    assert solution.of_head <= certificate.upper + CLARABEL_ERROR
    return fit, solution


@pytest.mark.filterwarnings("ignore:.*rows")
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", TABLES)
def test_kinked_losses_are_certified_on_real_tables(name, loss):
    table = TABLES[name]()
    assert_solved(table.X, table.targets(loss), table.groups, loss, **LOSSES[loss])


@pytest.mark.filterwarnings("ignore:.*rows")
@pytest.mark.parametrize(
    ("loss", "weight_decay"),
    [("hinge", 1e-3), ("quantile", 1e-3), ("logistic", 1e-2), ("mse", 0), ("cross_entropy", 1e-3)],
)
@pytest.mark.parametrize("name", TABLES)
def test_l1_gives_the_zeros_of_clarabel(name, loss, weight_decay):
    table = TABLES[name]()
    options = {"l1": 0.02, **LOSSES.get(loss, {})}
    fit, solution = assert_solved(table.X, table.targets(loss), table.groups, loss, weight_decay, **options)
    np.testing.assert_array_equal(fit.head.weight == 0, np.abs(solution.weight) < 1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_linear_program_needs_no_ridge(loss):
    fit, solution = assert_solved(TABLE.X, TABLE.targets(loss), TABLE.groups, loss, 0, l1=0.03, **LOSSES[loss])
    np.testing.assert_array_equal(fit.head.weight == 0, np.abs(solution.weight) < 1e-6)
    assert 0 < fit.head.weight.count_nonzero() < 10 and fit.certificate.settings["bias_decay"] == 1e-8


@pytest.mark.parametrize(
    "uncertainty", [torch_ct.CVaR(0.6), torch_ct.KLPenalty(0.1), torch_ct.ChiSquarePenalty(1), torch_ct.L1Penalty(0.02)]
)
def test_weights_offsets_and_uncertainty(uncertainty):
    weights = np.random.default_rng(0).integers(0, 4, len(TABLE.X)).astype(float)
    options = {"sample_weight": weights, "offsets": [0.0, 0.1, -0.05, 0.02], "uncertainty": uncertainty}
    assert_solved(TABLE.X, TABLE.numbers, TABLE.groups, "mae", l1=0.01, **options)


def test_groups_may_overlap_and_a_head_may_have_several_outputs():
    groups = np.column_stack([TABLE.X[:, 0] > -1, TABLE.X[:, 1] > 0, TABLE.X[:, 2] > 0.5]) | (TABLE.X[:, :1] <= -1)
    assert_solved(TABLE.X[:, 2:], np.column_stack([TABLE.numbers, TABLE.X[:, 0]]), groups, "quantile", quantile=0.2)


def test_hinge_takes_several_labels_some_of_them_unknown():
    labels = np.column_stack([TABLE.labels, TABLE.X[:, 0] > 0]).astype(float)
    fit, _ = assert_solved(TABLE.X[:, 1:], labels, TABLE.groups, "hinge")
    assert fit.predict(TABLE.X[:3, 1:]).shape == (3, 2)
    labels[::5, 0] = np.nan
    fit = fit_head(TABLE.X[:, 1:], labels, TABLE.groups, "hinge")
    losses = np.maximum(1 - (2 * labels - 1) * fit.head(torch.tensor(TABLE.X[:, 1:])).detach().numpy(), 0)
    assert list(fit.certificate.losses.values()) == pytest.approx(
        [np.nanmean(losses[k == TABLE.groups]) for k in range(4)]
    )


@pytest.mark.parametrize(("loss", "l1"), [("hinge", 0.0), ("hinge", 0.01), ("cross_entropy", 0.01)])
def test_wide_sparse_features_are_solved_by_iterations_and_stay_sparse(loss, l1):
    table = one_hot()
    with (
        mock.patch.multiple(linear, _ALWAYS_WHOLE=0, _ALL_BLOCKS=16**2),
        mock.patch("torch_ct.kernels.split._COUPLED_UP_TO", 0),
        mock.patch.object(sparse.csr_array, "todense", side_effect=AssertionError),
    ):
        assert_solved(sparse.csr_array(table.X), table.labels, table.groups, loss, 1e-3, l1=l1)


@pytest.mark.parametrize(("loss", "l1"), [("hinge", 0.0), ("mae", 0.01), ("logistic", 0.01)])
def test_one_hot_columns_of_many_values_are_eliminated_first(loss, l1):
    values = TABLE.X[:, 4].argsort().argsort() // 5
    X = np.column_stack([TABLE.X[:, :4], np.eye(89)[values]])
    with mock.patch.object(linear, "ReducedFactor", wraps=factors.ReducedFactor) as reduced:
        fit, _ = assert_solved(X, TABLE.targets(loss), TABLE.groups, loss, l1=l1)
    assert reduced.called and fit.certificate.gradient_calls < 40


def test_zeros_outlast_standardizing_and_float32():
    X = torch.tensor(TABLE.X * np.logspace(-2, 2, 10) + 1).float()
    fit = fit_head(X, TABLE.numbers, TABLE.groups, "mae", 0, l1=0.03, standardize=True)
    solution = judge(fit.head, TABLE.X, TABLE.numbers, TABLE.groups, "mae", 0, l1=0.03)
    assert fit.certificate.upper == pytest.approx(solution.optimum, abs=2e-6)
    np.testing.assert_array_equal(fit.head.weight == 0, np.abs(solution.weight) < 1e-6)


def test_a_strong_l1_removes_every_weight():
    fit, _ = assert_solved(TABLE.X, TABLE.numbers, TABLE.groups, "mse", 0, l1=100.0)
    assert not fit.head.weight.any()


@pytest.mark.parametrize("weight_decay", [0, 1e-3])
def test_l1_goes_with_a_loss_of_your_own(weight_decay):
    loss = nn.MSELoss(reduction="none")
    own, named = (fit_head(TABLE.X, TABLE.numbers, TABLE.groups, f, weight_decay, l1=0.1) for f in (loss, "mse"))
    assert own.certificate.upper == pytest.approx(named.certificate.upper, abs=1e-6)
    assert torch.equal(own.head.weight == 0, named.head.weight == 0)


def test_a_quantile_reports_coverage_and_keeps_its_level_when_saved(tmp_path):
    fit = fit_head(TABLE.X[:300], TABLE.numbers[:300], TABLE.groups[:300], "quantile", quantile=0.9)
    fit.save(tmp_path / "fit.pt")
    loaded = HeadFit.load(tmp_path / "fit.pt")
    evaluation = loaded.evaluate(TABLE.X[300:], TABLE.numbers[300:], TABLE.groups[300:])
    residuals = TABLE.numbers - fit.predict(TABLE.X)
    for k in range(4):
        train, test = residuals[:300][TABLE.groups[:300] == k], residuals[300:][TABLE.groups[300:] == k]
        assert (train < -1e-12).mean() <= loaded.report[k].coverage <= (train <= 1e-3).mean()
        assert evaluation[k].coverage == (test <= 0).mean()
        assert evaluation[k].loss == pytest.approx(np.maximum(0.9 * test, -0.1 * test).mean())
    assert "coverage" in str(fit.report) and "coverage" in str(evaluation)
    assert "coverage" not in str(fit_head(TABLE.X, TABLE.numbers, TABLE.groups, "mae").report)


@pytest.mark.parametrize("loss", LOSSES)
def test_validation_chooses_the_ridge(loss):
    rows = TABLE.X, TABLE.targets(loss), TABLE.groups
    train, held_out = ([part[half] for part in rows] for half in (slice(250), slice(250, None)))
    fit = fit_head(*train, loss, [100.0, 1e-2], validation=held_out, **LOSSES[loss])
    assert fit.weight_decay == 1e-2 and all(point.certificate.certified for point in fit.path)
    assert fit.path[1].worst_loss == pytest.approx(max(row.loss for row in fit.evaluate(*held_out).values()))


@pytest.mark.parametrize("loss", LOSSES)
def test_the_entries_for_networks(loss):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    X, y = torch.tensor(TABLE.X), TABLE.targets(loss)
    loader, options = [(X, torch.tensor(y), torch.tensor(TABLE.groups))], {"loss": loss, **LOSSES[loss]}
    features, gap = model[:2](X).detach().numpy(), HeadGap(model, loader, 0, l1=0.01, **options)
    before = judge(copy.deepcopy(model[2]), features, y, TABLE.groups, weight_decay=0, l1=0.01, **options)
    assert 0 <= gap() - (before.of_head - before.optimum) <= 1e-4
    fit = refit_head(model, loader, 0, l1=0.01, **options)
    assert fit.certificate.matches(model[2]) and fit.certificate.upper == pytest.approx(before.optimum, abs=1e-6)
    assert gap() < 1e-4
    assert str(evaluate(model, loader)) == str(evaluate(model, loader, **options))
    assert [row.loss for row in evaluate(model, loader, **options).values()] == pytest.approx(
        list(fit.certificate.losses.values())
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coverage_counts_the_targets_that_are_tied_with_the_quantile(dtype):
    random = np.random.default_rng(0)
    kinds, groups = random.integers(3, size=600), random.integers(2, size=600)
    X, y = np.eye(3, dtype=dtype)[kinds], 1.0 * (kinds + random.poisson(1, 600))
    fit = fit_head(X, y, groups, "quantile", quantile=0.5)
    expected = [(y <= fit.predict(X).round())[groups == k].mean() for k in range(2)]
    for report in fit.report, fit.evaluate(X, y, groups):
        assert [row.coverage for row in report.values()] == pytest.approx(expected)


def test_a_stalled_fit_says_what_would_help():
    X, y = (torch.tensor(part).float() for part in (TABLE.X, 100 * TABLE.numbers))
    with pytest.warns(UserWarning, match="loss='mae' for L1Loss"):
        fit_head(X[:60, :3], y[:60], TABLE.groups[:60], nn.L1Loss(reduction="none"))
    with pytest.warns(UserWarning, match="A tol of"):
        message = fit_head(X, y, TABLE.groups, "mae", tol=1e-10, rtol=0).certificate.message
    tol = float(message.split("A tol of ")[1].split()[0])
    assert tol < 1e-4 and fit_head(X, y, TABLE.groups, "mae", tol=tol).certificate.certified


def test_hinge_predicts_labels_but_no_probabilities():
    labels = np.array(["no", "yes"])[TABLE.labels]
    fit = fit_head(TABLE.X, labels, TABLE.groups, "hinge")
    assert (fit.predict(TABLE.X) == labels).mean() > 0.7
    with pytest.raises(ValueError, match="margins"):
        fit.predict_proba(TABLE.X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hinge", "tune": True}, "loss='hinge' is not supported with tune=True"),
        ({"l1": 0.1, "tune": True}, "l1= is not supported with tune=True"),
        ({"loss": "mae", "method": "transport"}, "loss='mae' is not supported with method='transport'"),
        ({"l1": 0.1, "method": "two_point"}, "l1= is not supported with method='two_point'"),
        ({"loss": "hinge", "label_smoothing": 0.1}, "label_smoothing applies only"),
        ({"loss": "quantile"}, "needs quantile="),
        ({"loss": "quantile", "quantile": 90}, "below 1"),
        ({"loss": "quantile", "quantile": 0}, "quantile"),
        ({"loss": "mae", "quantile": 0.5}, "only with loss='quantile'"),
        ({"l1": 0.1, "bias_decay": 0}, r"bias_decay must be positive, not 0: the lower bound rests on it\."),
        ({"l1": -1}, "l1"),
        ({"loss": "mae", "weight_decay": 0}, "unless l1="),
    ],
)
def test_what_is_not_supported_is_refused_before_the_rows_are_read(options, message):
    with pytest.raises(ValueError, match=message):
        fit_head(None, None, None, **options)


def test_targets_and_losses_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="loss='mae' is not supported in GroupDROLoop"):
        torch_ct.GroupDROLoop(nn.Linear(10, 1), [], [], loss="mae")
    with pytest.raises(ValueError, match="loss='hinge' needs two classes"):
        fit_head(TABLE.X, TABLE.groups, TABLE.groups, "hinge")
    with pytest.raises(ValueError, match="loss='hinge'"):
        fit_head(TABLE.X, np.full((442, 2), 0.5), TABLE.groups, "hinge")
    with pytest.raises(ValueError, match="l1= needs losses that are proved convex"):
        fit_head(TABLE.X, TABLE.numbers, TABLE.groups, lambda z, y: F.mse_loss(z.tanh(), y, reduction="none"), l1=0.1)
