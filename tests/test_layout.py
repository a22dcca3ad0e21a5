import re
from pathlib import Path

import pytest

import torch_ct

LAYERS = ["training", "monitor", "oracles", "methods", "bounds", "dual"]
PROMISED = {
    "Box", "CVaR", "Certificate", "ChiSquarePenalty", "ConstrainedCertifier", "Convexity", "GroupBalancedSampler",
    "GroupDROCertifier", "GroupDROLoss", "HeadGap", "KLPenalty", "L1Penalty", "Polytope", "Simplex", "Status",
    "extract_features", "fit_head", "refit_head", "solve_saddle",
}  # fmt: skip


def imports_of(layer):
    text = "\n".join(path.read_text() for path in (Path(torch_ct.__file__).parent / layer).glob("*.py"))
    return set(re.findall(r"^\s*(?:from|import) (torch(?:_ct\.\w+)?)\b", text, re.MULTILINE))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {f"torch_ct.{lower}" for lower in LAYERS[LAYERS.index(layer) :]}
    assert imports_of(layer) <= (allowed if layer == "dual" else allowed | {"torch"})


def test_the_exported_names_are_the_promised_ones():
    assert set(torch_ct.__all__) == PROMISED
