"""Data in the forms that users bring gives the clean result, and bad data a clear error."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from tests.linear import DECAY, assert_true_bounds, make_data
from torch_ct import CVaR, fit_head

X, Y, G = (part.numpy() for part in make_data())
X = (4 * X).round()
CLEAN = fit_head(X, Y, G, weight_decay=DECAY)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def changed(array, row, value):
    array = array.astype(float if isinstance(value, float) else object)
    array[row] = value
    return array


FEATURES = {
    "read-only": read_only,
    "reversed": lambda X: X[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "integer": lambda X: X.astype(np.int16),
    "big-endian": lambda X: X.astype(">f8"),
    "list": np.ndarray.tolist,
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "pandas sparse": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "csr": sparse.csr_matrix,
    "integer coo": lambda X: sparse.coo_array(X.astype(int)),
    "torch coo": lambda X: torch.tensor(X).to_sparse(),
    "torch csr": lambda X: torch.tensor(X).to_sparse_csr(),
    "torch integer": lambda X: torch.tensor(X).long(),
    "requires grad": lambda X: torch.tensor(X, requires_grad=True),
}


@pytest.mark.filterwarnings("error", "ignore:Sparse")
@pytest.mark.parametrize("form", FEATURES.values(), ids=FEATURES)
def test_features_in_any_form(form):
    fit = fit_head(form(X), Y, G, weight_decay=DECAY)
    assert fit.certificate.certified
    assert fit.certificate.upper == pytest.approx(CLEAN.certificate.upper, abs=1e-6)


def test_inputs_and_the_generator_are_unchanged():
    features, state = torch.tensor(X, requires_grad=True), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        fit = fit_head(features, Y, G, weight_decay=DECAY, standardize=True)
    assert fit.certificate.certified and not fit.head.weight.is_inference()
    assert features.grad is None and np.array_equal(features.detach(), X)
    assert torch.equal(state, torch.get_rng_state())


def test_sparse_features_stay_sparse(monkeypatch):
    wide = sparse.hstack([sparse.csr_array(X), sparse.csr_array((len(X), 20_000))], format="csr")
    monkeypatch.setattr(sparse.csr_array, "toarray", None)
    assert fit_head(wide, Y > 0, G, "logistic", DECAY).certificate.certified


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.Categorical])
@pytest.mark.parametrize("names", [(-1, 70, 10**9), ("a", "b/c", "d"), (0.5, 1.5, 2.5)])
def test_groups_keep_their_labels(names, wrap):
    certificate = fit_head(X, Y, wrap([names[k] for k in G]), weight_decay=DECAY).certificate
    assert certificate.losses == dict(zip(names, CLEAN.certificate.losses.values(), strict=True))
    assert {type(name) for name in certificate.weights} == {type(names[0])}


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
@pytest.mark.parametrize("names", [(0, 2), (-1, 1), (False, True), ("no", "yes"), (0.0, 1.0)])
def test_classes_map_outputs_back(names, loss):
    targets = np.array(names)[(X[:, 0] > 0).astype(int)]
    fit = fit_head(X, targets[:, None], G, loss, DECAY)
    outputs = fit.head(torch.tensor(X))
    assert np.array_equal(
        fit.classes[outputs.argmax(1) if loss == "cross_entropy" else (outputs[:, 0] > 0) * 1], targets
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_groups_may_overlap(form):
    members = np.column_stack([G < 2, G > 0, X[:, 0] > 0])
    fit = fit_head(X, Y, form(members), weight_decay=DECAY)
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, fit.head, *map(torch.tensor, (X, Y, members)))


SHAPES = {
    "a group of one row": (Y, np.minimum(np.arange(90), 1)),
    "duplicate groups": (Y, np.column_stack([G == 0, G == 0, G > 0])),
    "one group": (Y, 0 * G),
    "more groups than parameters": (Y, np.arange(90)),
    "separable classes": ((X[:, 0] > 0) * 1, G),
}


@pytest.mark.filterwarnings("ignore:the tiny groups")
@pytest.mark.parametrize("mu", [1e-2, 1e-6])
@pytest.mark.parametrize(("targets", "groups"), SHAPES.values(), ids=SHAPES)
def test_odd_shapes_are_certified(targets, groups, mu):
    fit = fit_head(X, targets, groups, weight_decay=mu)
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, fit.head, *map(torch.tensor, (X, targets, groups)), mu)


def test_tiny_noisy_groups_are_named():
    features, targets = np.vstack([X, X[:1], X[:1]]), np.append(X[:, 0] > 0, [True, False])
    with pytest.warns(UserWarning, match=r"\['odd'\].*offsets.*CVaR"):
        assert fit_head(features, targets, ["main"] * 90 + ["odd"] * 2).certificate.certified


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_columns_in_raw_units(dtype):
    features = torch.tensor(X * [1e6, 1e3, 1, 1e-3] + [1e5, 0, 0, 0]).to(dtype)
    fit = fit_head(features, Y, G)
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, fit.head, features, torch.tensor(Y), torch.tensor(G), 1e-4)


BAD = [
    ({"groups": np.column_stack([G >= 0, G < 0])}, "group 1 is empty"),
    ({"groups": changed(G, 5, None)}, "groups is missing.*row 5"),
    ({"groups": pd.Series(changed(G, 5, None), dtype="Int64")}, "groups is missing.*row 5"),
    ({"groups": pd.Series(changed(G.astype(str), 5, None), dtype="string")}, "groups is missing.*row 5"),
    ({"groups": np.zeros((90, 2, 2))}, "groups must be.*shape \\(90, 2, 2\\)"),
    ({"groups": X[:, :2] / 7}, "several columns of fractions"),
    ({"targets": X[:, :3] > 0}, "loss='logistic'"),
    ({"features": X.reshape(90, 2, 2)}, "Pool them"),
    ({"num_outputs": 2}, "label 2"),
    ({"loss": "mse", "num_outputs": 2}, "has 2 outputs.*need 1"),
    ({"groups": None}, "groups must have one entry per row.*infer_groups=True"),
    ({"targets": changed(Y, 7, np.nan)}, "targets is missing.*row 7"),
    ({"targets": changed(Y, 7, np.inf), "loss": "mse"}, "targets has NaN or inf in row 7"),
    ({"targets": X[:, 0] / 7}, "loss='mse'"),
    ({"targets": 0 * Y}, "1 classes"),
    ({"targets": Y[:-1]}, "90 rows, targets 89"),
    ({"features": changed(X, 3, np.nan)}, "features has NaN or inf in row 3"),
    ({"features": sparse.csr_array(changed(X, 3, np.inf))}, "features has NaN or inf in row 3"),
    ({"features": X[:, 0]}, "features must be.*shape \\(90,\\)"),
    ({"features": changed(X, 3, "text")}, "features must be a numeric"),
    ({"features": X[:0], "targets": Y[:0], "groups": G[:0]}, "no rows"),
    ({"weight_decay": 0}, "weight_decay"),
    ({"weight_decay": [1e-2, 1e-3]}, "validation"),
    ({"tol": -1.0}, "tol"),
    ({"loss": "hinged"}, "loss must be"),
    ({"loss": "logistic"}, "two classes"),
    ({"loss": torch.nn.functional.cross_entropy}, "one loss per row"),
    ({"loss": lambda z, t: (z[:, :1] - t).square().mean(1), "targets": X[:, 0]}, "mixes rows"),
    ({"features": sparse.csr_array((90, 2**25))}, "100,663,296 parameters.*limit"),
    ({"loss": "mse", "label_smoothing": 0.1}, "label_smoothing"),
    ({"loss": "mse", "class_weight": "balanced"}, "class_weight"),
    ({"method": "newton"}, "method"),
    ({"method": "two_point"}, "strong concavity"),
    ({"method_options": {"block_length": 3}}, "block_length"),
    ({"offsets": {9: 1.0}}, "offsets has an entry for 9"),
    ({"uncertainty": CVaR(0.5, reference=[0.5, 0.5])}, "reference must have 3"),
    ({"sample_weight": -np.ones(90)}, "sample_weight"),
    ({"sample_weight": G != 2}, "group 2 is empty"),
    ({"classes": [0, 1]}, "label 2"),
    ({"anchor": torch.nn.Linear(5, 3)}, "anchor has shape"),
    ({"validation": (X[:, :2], Y, G)}, "validation has"),
]


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_head(**{"features": X, "targets": Y, "groups": G} | change)


def test_a_column_of_ids_is_refused_at_once():
    ids = np.arange(1_000_000)
    with pytest.raises(ValueError, match="1,000,000 groups, and the limit is 10,000"):
        fit_head(np.ones((len(ids), 1)), ids % 2, ids)
