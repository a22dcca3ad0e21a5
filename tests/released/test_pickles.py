"""What users pickled with any release opens, whole, and works. `pickles.py` beside this file wrote the fixtures."""

import dataclasses
import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_ct
from tests.released.pickles import X, behaviour
from torch_ct.sklearn import WorstGroupClassifier

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/objects.json.gz"))


def stored(release, suffix):
    return gzip.decompress((HERE / release / f"objects.{suffix}.gz").read_bytes())


def opened(release, suffix="pickle"):
    data = stored(release, suffix)
    return pickle.loads(data) if suffix == "pickle" else torch.load(io.BytesIO(data), weights_only=False)


def assert_holds(now, then, where=""):
    """`now` may have more fields than `then`."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{where} {key}")
    elif isinstance(then, list):
        for one, other in zip(now, then, strict=True):
            assert_holds(one, other, where)
    else:
        assert now == (pytest.approx(then, abs=1e-5) if isinstance(then, float) else then), where


def test_this_release_has_its_fixtures():
    assert torch_ct.__version__ in RELEASES, "run python -m tests.released.pickles tests/released/VERSION"


@pytest.mark.parametrize("suffix", ["pickle", "pt"])
@pytest.mark.parametrize("release", RELEASES)
def test_each_object_does_what_it_did(release, suffix):
    kept = opened(release, suffix)
    assert all(map(repr, kept.values()))
    assert all(type(value) is getattr(torch_ct, type(value).__name__, WorstGroupClassifier) for value in kept.values())
    again = pickle.loads(pickle.dumps(kept))
    assert_holds({name: behaviour(value) for name, value in again.items()}, json.loads(stored(release, "json")))


@pytest.mark.parametrize("release", RELEASES)
def test_fits_predict(release):
    fits = {name.removeprefix("fit of "): fit for name, fit in opened(release).items() if name.startswith("fit")}
    outputs = {name: fit.head(X).detach().numpy() for name, fit in fits.items()}
    words, equal = np.array(["no", "yes"]), np.testing.assert_array_equal
    equal(fits["words"].predict(X), words[outputs["words"].argmax(1)])
    equal(fits["one logit"].predict(X), words[(outputs["one logit"][:, 0] > 0).astype(int)])
    equal(fits["several labels"].predict(X), outputs["several labels"] > 0)
    equal(fits["numbers"].predict(X), outputs["numbers"][:, 0])
    equal(fits["an own loss"].predict(X), outputs["an own loss"])
    assert fits["words"].predict_proba(X).sum(1) == pytest.approx(1)
    assert list(fits["words"].offsets.values()) == [0, 0.1, 0]
    assert all(fit.certificate.certified and fit.certificate.matches(fit.head) for fit in fits.values())
    if "a frame" in fits:
        reversed_columns = pd.DataFrame(X.numpy(), columns=list("abcd"))[list("dcba")]
        equal(fits["a frame"].predict(reversed_columns), words[outputs["a frame"].argmax(1)])


def test_a_report_without_classes_takes_them_from_its_fit():
    report = opened("0.3.0")["fit of words"].report
    assert "'yes' as the positive class" in str(report.rates)
    for old, new in zip(report.values(), report.with_positive("no").values(), strict=True):
        assert new.rates["recall"].value == pytest.approx(1 - old.rates["false_positive_rate"].value)
    with pytest.raises(ValueError, match="an earlier release made this report"):
        report.check(torch_ct.Limit("negative_predictive_value", at_least=0.5))


@pytest.mark.parametrize("release", RELEASES)
def test_old_objects_have_every_attribute_of_new_ones(release):
    kept = opened(release)
    kept["GroupDROLoss"].reset_parameters()
    assert kept["GroupDROLoss"].weights.tolist() == pytest.approx([1 / 3] * 3)
    assert kept["GroupDROLoss"].offsets.tolist() == [0, 0.25, 0.5]
    assert kept["Box"].interior.tolist() == [1, 1.5]
    assert kept["Simplex"].interior.tolist() == [0.5, 0.5]
    fit = kept["fit of words"]
    for value in fit, fit._form, fit._form.schema, fit.certificate, *fit.path, *fit.report.values():
        assert all(hasattr(value, field.name) for field in dataclasses.fields(value))
