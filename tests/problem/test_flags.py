"""Some of these flags cannot be put back to their defaults, so each case runs in a fork of one fresh process."""

import subprocess
import sys

import pytest
import torch
from torch import nn

from torch_ct.problem.flags import differentiable_rnns, without_tf32

B = torch.backends
LEAVES = (B.cuda.matmul, B.cudnn.conv, B.cudnn.rnn, B.mkldnn.matmul, B.mkldnn.conv, B.mkldnn.rnn)
SETTINGS = {
    "default": lambda: None,
    "inherited": lambda: setattr(B, "fp32_precision", "tf32"),
    "inherited from cuda": lambda: setattr(B.cudnn, "fp32_precision", "tf32"),
    "one leaf": lambda: setattr(B.cudnn.rnn, "fp32_precision", "tf32"),
    "old matmul": lambda: setattr(B.cuda.matmul, "allow_tf32", True),
    "old precision": lambda: torch.set_float32_matmul_precision("medium"),
    "old cudnn": lambda: setattr(B.cudnn, "allow_tf32", True),
}


def behaviour():
    """What the leaves read now and under each value of the root, which shows those that inherit."""
    root, seen = B.fp32_precision, []
    for B.fp32_precision in ("ieee", "tf32", "none", root):
        seen.append([flag.fp32_precision for flag in (B.cudnn, *LEAVES)])
    return root, seen


def check(name):
    SETTINGS[name]()
    before = behaviour()
    with without_tf32():
        assert [flag.fp32_precision for flag in LEAVES] == ["ieee"] * len(LEAVES)
        assert not B.cuda.matmul.allow_tf32 and torch.get_float32_matmul_precision() == "highest"
        assert name != "old cudnn" or not B.cudnn.allow_tf32
    assert behaviour() == before, name
    assert name != "old matmul" or B.cuda.matmul.allow_tf32
    assert name != "old precision" or torch.get_float32_matmul_precision() == "medium"
    assert name != "old cudnn" or B.cudnn.allow_tf32


def check_cudnn_flags():
    with without_tf32():
        with B.cudnn.flags(enabled=False):
            assert not B.cudnn.enabled
        B.cuda.matmul.fp32_precision = B.cuda.matmul.fp32_precision  # as the compiler does, for `torch.cond`
        assert B.cudnn.enabled and B.cudnn.conv.fp32_precision == "ieee"
    assert B.cudnn.allow_tf32 and B.cudnn.conv.fp32_precision == "tf32" and B.fp32_precision == "none"
    assert B.cudnn.fp32_precision == B.cuda.matmul.fp32_precision == "none"


def test_tf32_is_off_in_a_pass_and_restored_with_its_inheritance():
    assert subprocess.run([sys.executable, "-m", "tests.problem.test_flags"], timeout=120).returncode == 0


@pytest.mark.parametrize(("layer", "enabled"), [(nn.LSTM(2, 2), False), (nn.Linear(2, 2), True)])
def test_cudnn_is_off_only_for_a_model_with_an_rnn(layer, enabled):
    with differentiable_rnns(nn.Sequential(layer)):
        assert B.cudnn.enabled == enabled
    assert B.cudnn.enabled


if __name__ == "__main__":
    for name in SETTINGS:
        process = torch.multiprocessing.get_context("fork").Process(target=check, args=(name,))
        process.start()
        process.join()
        assert process.exitcode == 0, name
    check_cudnn_flags()
