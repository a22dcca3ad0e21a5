import numpy as np
import pytest
import torch
from scipy import sparse

from torch_ct.kernels import pairs
from torch_ct.kernels.rows import SparseRows


@pytest.mark.parametrize("room", [0, 1000, 1e9], ids=["no pairs", "some blocks", "all blocks"])
@pytest.mark.parametrize("bias", [False, True])
def test_sparse_moments_are_the_weighted_gram_matrix(bias, room, monkeypatch):
    monkeypatch.setattr(pairs, "_BLOCK_ROWS", 8)
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, 6)) * (random.random((30, 6)) < 0.4)
    rows[7:16] = 0
    moments, padded = pairs.SparseMoments(bias, room), np.hstack([rows, np.ones((30, int(bias)))])
    for weights in random.random((2, 30)):
        found = moments.of(0, SparseRows(sparse.csr_array(rows)), torch.from_numpy(weights))
        np.testing.assert_allclose(found, padded.T * weights @ padded, atol=1e-12)
