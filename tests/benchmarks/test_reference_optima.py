"""The bounds bracket optima that were computed elsewhere, to nine decimals."""

import pytest

from benchmarks.newsgroups import load_posts
from benchmarks.paper.problems import build
from torch_ct import fit_head

OPTIMA = {
    "adult": {1e-4: 0.400494421, 1e-7: 0.398800256},
    "news-8": {1e-4: 0.313319444, 1e-7: 0.006147348},
    "news-20": {1e-4: 0.338776644, 1e-7: 0.008708874},
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_bounds_bracket_the_optimum(name):
    try:
        if name != "adult":
            load_posts(download=False)
    except OSError:
        pytest.skip("20 Newsgroups is neither under TORCH_CT_DATA nor among scikit-learn's downloads")
    losses = build(name, 1e4).losses
    for mu, optimum in OPTIMA[name].items():
        certificate = fit_head(losses.features, losses.labels, losses.members, "logistic", mu, bias=False).certificate
        assert certificate.certified and certificate.gradient_calls + certificate.value_calls <= 70
        assert certificate.lower - 1e-9 <= optimum <= certificate.upper + 1e-9
