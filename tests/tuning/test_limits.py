import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from scipy.special import expit, ndtr, ndtri

from torch_ct import HeadFit, Limit, fit_head, refit_head

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def people(rows=3000, seed=0, clue=1.5):
    """The second group is positive far more often, and the last column gives a clue to the group."""
    random = np.random.default_rng(seed)
    group = (random.random(rows) < 0.6).astype(int)
    X = random.normal(size=(rows, 4)) + np.outer(group, [1.0, 0, 0, clue])
    return X, (2 * X[:, 0] + X[:, 1] + random.normal(size=rows) > 1.5).astype(int), group


TEST = people(100_000, seed=99)


def on_new_rows(fit, rate):
    X, y, group = TEST
    positive = fit.predict(X) == 1
    hit, among = {
        "accuracy": (positive == y, y >= 0),
        "selection_rate": (positive, y >= 0),
        "recall": (positive, y == 1),
        "false_positive_rate": (positive, y == 0),
        "precision": (y == 1, positive),
        "false_negative_rate": (~positive, y == 1),
        "negative_predictive_value": (y == 0, ~positive),
    }[rate]
    return np.array([hit[among & (group == one)].mean() for one in (0, 1)])


def held_out(fit, rate):
    return np.array([row.rates[rate].value for row in fit.report.values()])


@pytest.mark.parametrize("rates", [["selection_rate"], ["recall", "false_positive_rate"]])
def test_a_gap_is_just_closed(rates):
    fit = fit_head(*people(4000), tune=True, limits=[Limit(rate, gap=0.03) for rate in rates])
    assert fit.certificate.certified and 0.015 < max(np.ptp(held_out(fit, rate)) for rate in rates) <= 0.03 + 1e-9
    assert all(np.ptp(on_new_rows(fit, rate)) < 0.07 for rate in rates) and on_new_rows(fit, "accuracy").mean() > 0.75


@pytest.mark.parametrize(
    ("limit", "figure", "bound"),
    [
        (Limit("selection_rate", ratio=0.8), lambda rates: rates.min() / rates.max(), 0.8),
        (Limit("precision", at_least=0.95), np.min, 0.95),
        (Limit("recall", at_least=0.95, groups=[0]), lambda rates: rates[0], 0.95),
        (Limit("false_positive_rate", at_most=0.02), lambda rates: -rates.max(), -0.02),
        (Limit("false_negative_rate", at_most=0.05), lambda rates: -rates.max(), -0.05),
        (Limit("negative_predictive_value", at_least=0.93), np.min, 0.93),
    ],
)
def test_other_bounds_are_just_met(limit, figure, bound):
    fit = fit_head(*people(), tune=True, weight_decay=1e-3, limits=limit)
    assert fit.certificate.certified and bound <= figure(held_out(fit, limit.rate)) < bound + 0.02
    assert figure(on_new_rows(fit, limit.rate)) == pytest.approx(bound, abs=0.06)


def test_a_limit_on_the_first_class_is_kept_and_reported_for_it(tmp_path):
    (X, y, group), words = people(), np.array(["denied", "approved"])
    limit = Limit("selection_rate", ratio=0.8, positive="approved")
    fit_head(X, words[y], group, tune=True, weight_decay=1e-3, limits=limit).save(tmp_path / "fit.pt")
    fit = HeadFit.load(tmp_path / "fit.pt")
    approved = np.bincount(TEST[2], fit.predict(TEST[0]) == "approved") / np.bincount(TEST[2])
    assert fit.classes[1] == "denied" and approved.min() / approved.max() == pytest.approx(0.8, abs=0.06)
    assert held_out(fit, "selection_rate") == pytest.approx(approved, abs=0.04)
    report = fit.evaluate(TEST[0], words[TEST[1]], TEST[2])
    assert [row.rates["selection_rate"].value for row in report.values()] == pytest.approx(approved)
    assert all("'approved' as the positive class" in str(table.rates) for table in (report, fit.report))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_group_with_little_signal_does_not_make_the_head_select_nobody(seed):
    random = np.random.default_rng(seed)
    group, signal = (random.random(30_000) < 0.75).astype(int), random.normal(size=30_000)
    signal *= np.where(group, 1.6, 0.25)
    X, y = np.c_[signal, group, random.normal(size=(30_000, 2))], random.random(30_000) < expit(signal - 1.8)
    fit = fit_head(X[:5000], y[:5000], group[:5000], tune=True, limits=Limit("selection_rate", ratio=0.8))
    group, signal, y, selected = group[5000:], signal[5000:], y[5000:], fit.predict(X[5000:])
    cuts = np.array([np.quantile(signal[group == g], 1 - np.linspace(0, 0.2, 41) * (0.8, 1)[g]) for g in (0, 1)])
    by_shifted_biases = ((signal[:, None] > cuts[group]) == y[:, None]).mean(0).max()
    assert (selected == y).mean() > by_shifted_biases - 0.005 > 0.01 + (~y).mean()
    assert selected[group == 0].mean() > 0.6 * selected[group == 1].mean()


def test_an_idle_limit_costs_nothing():
    fit = fit_head(*people(), tune=True, limits=Limit("recall", gap=0.9))
    assert "cell_weights" not in fit.certificate.settings and on_new_rows(fit, "accuracy").mean() > 0.86


@pytest.mark.parametrize(
    "loss",
    ["cross_entropy", "logistic", lambda z, t: F.cross_entropy(z, t, reduction="none")],
    ids=["ce", "log", "own"],
)
def test_the_settings_rebuild_the_certified_problem(loss):
    X, y, group = people(600, clue=0.5)
    fit = fit_head(X, y, group, loss, tune=True, limits=Limit("selection_rate", gap=0.1))
    certificate, settings = fit.certificate, fit.certificate.settings
    factors = np.array(settings["cell_weights"])[group, y]
    assert certificate.certified and (factors < 0).any() and any(settings["bias_shift"])
    labels, shares = np.where(factors < 0, 1 - y, y), np.eye(2)[group] * np.abs(factors)[:, None]
    shares, offsets = shares / shares.sum(0), np.array(list(fit.offsets.values()))
    scaled = np.column_stack([(X - settings["shift"]) / settings["scale"], np.ones(len(X))])
    decays = np.append(np.full(4, fit.weight_decay), settings["bias_decay"])
    signs = np.array([1.0] if loss == "logistic" else [-1.0, 1.0])
    multipliers = np.array(list(certificate.weights.values()))

    def objectives(head):
        z = scaled @ (signs @ head)
        return (np.logaddexp(0, z) - labels * z) @ shares + offsets + (decays * head**2).sum() / 2

    def weighted(flat):
        head = flat.reshape(len(signs), 5)
        slope = ((expit(scaled @ (signs @ head)) - labels) * (shares @ multipliers)) @ scaled
        return multipliers @ objectives(head), (np.outer(signs, slope) + decays * head).ravel()

    weight, bias = (part.numpy(force=True) for part in fit.head.parameters())
    bias = bias - settings["bias_shift"] + weight @ settings["shift"]
    own = objectives(np.column_stack([weight * settings["scale"], bias])).max()
    least = minimize(weighted, np.zeros(5 * len(signs)), jac=True, method="BFGS", options={"gtol": 1e-9}).fun
    assert certificate.lower - 1e-10 <= least <= own <= certificate.upper + 1e-10 <= least + 2e-6
    assert [row.accuracy for row in fit.report.values()] == pytest.approx(
        np.bincount(group, fit.predict(X) == y) / np.bincount(group)
    )


def test_confidence_tightens_a_limit_by_its_sampling_error():
    random, y = np.random.default_rng(0), np.repeat([0, 1], [1200, 400])
    X = random.normal(size=(len(y), 1)) + 2 * y[:, None]
    fit = fit_head(X, y, 0 * y, tune=True, limits=Limit("recall", at_least=0.9, confidence=0.95))
    assert 0 <= held_out(fit, "recall")[0] - 0.9 - ndtri(0.95) * np.sqrt(0.09 / 400) < 0.02
    weight, bias = (float(part.detach().diff(dim=0)) for part in fit.head.parameters())
    assert ndtr(2 + bias / weight) > 0.9


def test_a_limit_out_of_reach_is_named():
    limits = [Limit("recall", gap=0.5), Limit("accuracy", at_least=0.99, groups=[1])]
    with pytest.warns(UserWarning, match=r"Limit\('accuracy', at_least=0.99.* not met .*: 1 reached 0\.8\d+ of 0\.99"):
        assert fit_head(*people(600), tune=True, limits=limits).certificate.certified


def test_a_constant_prediction_is_named():
    X, y, group = people(600)
    with pytest.warns(UserWarning, match=r"Limit\('selection_rate', at_most=0.0\) was met only by a constant"):
        assert fit_head(X, y, group, tune=True, limits=Limit("selection_rate", at_most=0)).predict(X).mean() < 0.005


def test_a_group_too_small_for_its_rate_is_named():
    X, y, group = people(600)
    group[np.flatnonzero(y == 0)[:40]] = group[np.flatnonzero(y == 1)[:3]] = 2
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fit_head(X, y, group, tune=True, limits=Limit("recall", gap=0.05))
    assert "groups [2] have fewer than 10 rows to score their recall" in str(caught[0].message)
    assert np.ptp(held_out(fit, "recall")[:2]) <= 0.05


def test_overlapping_groups_and_validation_rows():
    def members(X, y, group):
        return X, y, np.column_stack([group == 0, group == 1, X[:, 2] > 0])

    limit, validation = Limit("recall", gap=0.03), members(*people(2000, seed=1))
    fit = fit_head(*members(*people(1000)), tune=True, limits=limit, validation=validation)
    X, y, groups = validation
    recalls = [fit.predict(X)[(y == 1) & group].mean() for group in groups.T]
    assert fit.certificate.certified and np.ptp(held_out(fit, "recall")) <= 0.03
    assert recalls == pytest.approx(held_out(fit, "recall"), abs=0.012)


def test_refit_head_takes_limits_and_draws_their_rates():
    class Writer(dict):
        def add_scalar(self, tag, value, step):
            self.setdefault(tag, []).append(value)

    batch, writer = tuple(map(torch.from_numpy, people(600))), Writer()
    fit = refit_head(
        torch.nn.Linear(4, 2).double(), [batch], tune=True, limits=Limit("recall", gap=0.05), writer=writer
    )
    drawn = np.column_stack([writer["tuning/recall/0"], writer["tuning/recall/1"]])
    assert np.isclose(drawn, held_out(fit, "recall")).all(1).any()


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        (np.arange(60) % 3, {}, "needs targets of two classes"),
        (np.arange(60.0), {"loss": "mse"}, r"Limit\('recall', gap=0.1\) is on a rate"),
        (np.arange(60) % 2, {"limits": Limit("recall", gap=0.1, positive="1")}, "'1' is not one of the classes"),
        (np.arange(60) % 2, {"tune": False}, "limits= applies only with tune=True"),
        (np.arange(60) % 2, {"limits": {"recall": 0.1}}, "limits must be a list of torch_ct.Limit"),
    ],
)
def test_bad_limits_are_refused_by_name(targets, options, message):
    X, _, group = people(60)
    with pytest.raises((TypeError, ValueError), match=message):
        fit_head(X, targets, group, **{"tune": True, "limits": Limit("recall", gap=0.1)} | options)


def test_a_floor_takes_a_shifted_bias_only_where_weights_cannot_do_as_well():
    X, y, _ = people(1000)
    assert "bias_shift" not in fit_head(X, y, y, tune=True, floors={1: 0.95}).certificate.settings
    # With more columns than rows and a weak ridge, every training row is fitted, so weights have no hold.
    wide = np.column_stack([X, np.random.default_rng(1).normal(size=(1000, 300))])[:200]
    fit = fit_head(wide, y[:200], y[:200], tune=True, floors={1: 0.95}, weight_decay=1e-6)
    assert fit.report[1].held_out >= 0.95 and fit.certificate.certified and "bias_shift" in str(fit.certificate)


def rare(positives):
    """Two groups of 240 rows, each with so many positive ones."""
    y, group = np.tile(np.arange(240) < positives, 2).astype(int), np.repeat([0, 1], 240)
    return np.random.default_rng(0).normal(size=(480, 2)) + 2.0 * y[:, None], y, group


def test_class_weights_do_not_shrink_the_rows_of_a_rate():
    fit = fit_head(*rare(14), tune=True, class_weight="balanced", limits=Limit("precision", at_least=0.6))
    assert held_out(fit, "precision").min() >= 0.6


@pytest.mark.parametrize(("positives", "most"), [(14, 0.02), (6, 1.0)], ids=["few selected", "few positive"])
def test_a_precision_on_few_rows_is_named_with_what_it_reached(positives, most):
    limits = [Limit("precision", at_least=0.6), Limit("selection_rate", at_most=most)]
    with pytest.warns(UserWarning, match=r"\[0, 1\] have fewer than 10 rows to score their precision.*1 reached \d"):
        fit_head(*rare(positives), tune=True, limits=limits)


@pytest.mark.parametrize(("kind", "bound"), [("at_least", 0.84), ("gap", 0.06), ("ratio", 0.93)])
def test_a_bound_that_the_confidence_tightened_is_told_from_the_given_one(kind, bound):
    limit = Limit("accuracy", confidence=0.9999, **{kind: bound})
    with pytest.warns(UserWarning, match=f"was met on held-out rows, but without .* tightened {kind} from {bound} to"):
        fit_head(*people(600), tune=True, limits=limit)
