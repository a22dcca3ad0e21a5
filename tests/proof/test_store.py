import errno
import tempfile

import pytest
import torch
from torch import nn

from tests.linear import DECAY, assert_true_bounds, closures, make_data, make_model
from torch_ct import GroupDROCertifier
from torch_ct.proof import store
from torch_ct.proof.store import Store

ROWS = torch.arange(2.0**13).view(-1, 8)


@pytest.fixture
def files(monkeypatch, tmp_path):
    """The host has room for one copy of ROWS. These are the files that were opened for the rest."""
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(store, "memory_of", lambda _: 4 * ROWS.nbytes)
    monkeypatch.setattr(store, "_FILE_SIZE", 2 * ROWS.nbytes)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: opened.append(make(dir=tmp_path)) or opened[-1])
    return opened


def test_equal_values_are_stored_once_and_edited_ones_again():
    kept, rows = Store(), ROWS.clone()
    first = kept.shared(rows)
    assert kept.shared(rows.clone()) is first
    rows.numpy()[-1, -1] = -1
    assert kept.shared(rows).tensor.equal(rows) and first.tensor.equal(ROWS) and kept.shared(ROWS) is first


def test_what_does_not_fit_goes_to_files_that_leave_no_trace(files, tmp_path):
    kept, tensors = Store(), [ROWS, -ROWS.T, ROWS.bfloat16(), (ROWS > 9).repeat(3, 1), ROWS.double().repeat(2, 1)]
    constants = list(map(kept.copy, tensors))
    assert kept.spilled and 1 < len(files) < 4
    del kept
    assert all(constant.at_home().equal(tensor) for constant, tensor in zip(constants, tensors, strict=True))
    del constants
    assert all(file.closed for file in files) and not list(tmp_path.iterdir())


def test_room_is_free_again_when_a_constant_is_dropped(files):
    kept = Store()
    for _ in range(3):
        kept.copy(ROWS)
    assert not kept.spilled and not files


def test_a_full_disk_is_named(files, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(MemoryError, match=r"No space left.*Set TMPDIR"):
        Store().copy(ROWS.repeat(2, 1))


def test_features_on_disk_are_certified_without_running_the_backbone_again(files):
    X, y, g = make_data(rows=900)
    backbone, seen = nn.Linear(4, 12).double().requires_grad_(False), []
    backbone.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    model = nn.Sequential(backbone, make_model(12))
    certificate = GroupDROCertifier(model, closures(model, X, y, g), DECAY).solve()
    assert files and certificate.certified and certificate.convexity == "proved" and sum(seen) <= 4 * len(X)
    assert_true_bounds(certificate, model[1], backbone(X), y, g)
