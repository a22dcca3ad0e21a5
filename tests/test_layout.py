import ast
import re
from pathlib import Path

import pytest

import torch_ct

PACKAGE = Path(torch_ct.__file__).parent
# Imports point down this list. Every folder of the package must be on it, nested ones too.
FOLDERS = [
    "certifiers", "loop", "heads", "tuning", "tuning/inferred", "networks", "online", "rows", "driver",
    "methods", "methods/quasi_newton", "methods/paper", "methods/interior", "kernels",
    "proof", "proof/tracing", "problem", "dual",
]  # fmt: skip
LAYERS = [folder for folder in FOLDERS if "/" not in folder]
PROMISED = {
    "Box", "CVaR", "Certificate", "ChiSquarePenalty", "ConstrainedCertifier", "Convexity", "GroupBalancedSampler",
    "GroupDROCertifier", "GroupDROLoss", "HeadGap", "KLPenalty", "L1Penalty", "Polytope", "Simplex", "Status",
    "extract_features", "fit_head", "refit_head", "solve_saddle",
    "GroupReport", "GroupRow", "HeadFit", "PathPoint", "Readout", "SaddleResult",
    "Evaluation", "EvaluationRow", "evaluate", "Limit", "GroupDROLoop", "LoopResult",
}  # fmt: skip


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "torch_ct" if node.level else node.module  # a relative import hides its layer, so it is a fault
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)


def faults(package):
    for path in sorted(package.glob("*/**/*.py")):
        name = path.relative_to(package)
        if name.parent.as_posix() not in FOLDERS:
            yield f"{name} is in an unknown folder"
            continue
        layer = name.parts[0]
        for parts in imports_of(path):
            upward = parts[0] == "torch_ct" and ".".join(parts[1:2]) not in LAYERS[LAYERS.index(layer) :]
            untrusted = layer == "proof" and parts[0] == "torch_ct" and parts[1] not in ("proof", "problem", "dual")
            if upward or untrusted or (layer == "dual" and parts[0] == "torch"):
                yield f"{name} imports {'.'.join(parts)}"


def test_imports_point_down():
    assert list(faults(PACKAGE)) == []


@pytest.mark.parametrize(
    ("file", "code", "fault"),
    [
        ("kernels/rows.py", "def f():\n    from torch_ct.heads import fit", "imports torch_ct.heads.fit"),
        ("proof/lower.py", "from torch_ct import driver", "imports torch_ct.driver"),
        ("dual/domains.py", "import torch.nn", "imports torch.nn"),
        ("extras/thing.py", "", "is in an unknown folder"),
        ("proof/extras/thing.py", "", "is in an unknown folder"),
    ],
)
def test_a_fault_is_seen(tmp_path, file, code, fault):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(code)
    assert list(faults(tmp_path)) == [f"{Path(file)} {fault}"]


def test_only_the_checker_makes_a_certificate_or_gives_it_a_status():
    pattern = re.compile(r"\bCertificate\(|\bstatus=|replace\([\w.]*certificate\b")
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text())}
    assert found == {"proof"}


def test_the_exported_names_are_the_promised_ones():
    assert set(torch_ct.__all__) == PROMISED
