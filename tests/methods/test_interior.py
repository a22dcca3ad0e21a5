"""Nothing that the interior-point method does is trusted: a fault in it may cost the certificate, but not its truth."""

from unittest import mock

import numpy as np
import pytest

from tests.kinked import diabetes, judge
from torch_ct import fit_head
from torch_ct.kernels.split import HeadSplit
from torch_ct.methods.interior.method import Interior
from torch_ct.methods.interior.path import Path

pytestmark = pytest.mark.filterwarnings("ignore:not certified")
TABLE = diabetes()
PROBLEMS = {
    "hinge": {"loss": "hinge", "weight_decay": 1e-2},
    "quantile with l1 alone": {"loss": "quantile", "quantile": 0.8, "weight_decay": 0, "l1": 0.02},
}
FAULTS = {
    "slopes out of range": (Path, "slopes", lambda slopes: 3 * slopes - 1),
    "slopes that are too steep": (Path, "slopes", lambda slopes: 1.05 * slopes),
    "slopes of other rows": (Path, "slopes", lambda slopes: np.roll(slopes, 1)),
    "slopes that are NaN": (Path, "slopes", lambda slopes: np.where(slopes > 0.5, np.nan, slopes)),
    "slopes that are infinite": (Path, "slopes", lambda slopes: np.where(slopes > 0.5, np.inf, slopes)),
    "too few slopes": (Path, "slopes", lambda slopes: slopes[1:]),
    "weights that are too large": (Path, "weights", lambda weights: 2 * weights),
    "kinks in the wrong place": (HeadSplit, "evaluate", lambda parts: (parts[0] + 0.3, parts[1])),
    "losses that are too small": (HeadSplit, "evaluate", lambda parts: (parts[0], parts[1] - np.arange(4))),
    "wrong gradients": (HeadSplit, "jacobian", lambda jacobian: 0.5 * jacobian),
    "a matrix that is not positive": (HeadSplit, "block", lambda matrix: -matrix),
    "a matrix that is NaN": (HeadSplit, "block", lambda matrix: np.nan * matrix),
    "wrong zeros": (Interior, "_sparse_x", lambda x: x * (np.arange(len(x)) % 2)),
}


def assert_true(fit, options):
    solution = judge(fit.head, TABLE.X, TABLE.targets(options["loss"]), TABLE.groups, **options)
    assert fit.certificate.lower <= solution.optimum + 1e-9 and solution.of_head <= fit.certificate.upper
    assert not fit.certificate.certified or solution.of_head - solution.optimum <= 1e-6


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_fault_never_gives_a_false_bound(problem, fault):
    (owner, name, corrupt), options = FAULTS[fault], PROBLEMS[problem]
    honest = getattr(owner, name)
    with mock.patch.object(owner, name, lambda *arguments: corrupt(honest(*arguments))):
        fit = fit_head(TABLE.X, TABLE.targets(options["loss"]), TABLE.groups, max_passes=80, **options)
    assert_true(fit, options)


@pytest.mark.parametrize("passes", [1, 4, 12])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_bounds_hold_when_the_budget_ends(problem, passes):
    options = PROBLEMS[problem]
    fit = fit_head(TABLE.X, TABLE.targets(options["loss"]), TABLE.groups, max_passes=passes, **options)
    assert fit.certificate.status == "budget"
    assert_true(fit, options)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_tolerance_below_rounding_ends_soon(problem):
    options = PROBLEMS[problem]
    fit = fit_head(TABLE.X, TABLE.targets(options["loss"]), TABLE.groups, tol=1e-18, rtol=0, **options)
    assert fit.certificate.status == "precision_limit" and fit.certificate.gap < 1e-8
    assert fit.certificate.gradient_calls < 100
    assert_true(fit, options)
