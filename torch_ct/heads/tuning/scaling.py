"""The scaling of the columns on which `tune=True` puts its ridge."""

import numpy as np
import torch
from scipy import sparse

from torch_ct.heads.data import HeadData
from torch_ct.heads.layout import HeadLayout
from torch_ct.heads.scaling import ColumnStatistics, scaled_layout

_MODEST_MEAN = 10.0  # of a scaled column


def tuned_layout(data: HeadData, validation: HeadData | None, dtype: torch.dtype) -> HeadLayout:
    """Centre at the group-balanced mean. Divide each column by its range, and then all to a mean variance of one.

    Standard deviations would blow up rare and mostly-zero columns, and no scaling at all fails on raw units.
    """
    members = data.members
    balanced = np.bincount(members.rows, 1 / data.masses[members.codes], members.length) * data.row_weights
    columns = ColumnStatistics.of(data, balanced)
    varies = columns.deviation > 0
    scale = columns.high - columns.low
    if varies.any():
        scale = scale * (columns.deviation / scale)[varies].square().mean().sqrt()
    scale = scale.where(varies, torch.maximum(columns.high.abs(), columns.low.abs()).clamp(min=1))
    parts = [data] if validation is None else [data, validation]
    # Centring needs a bias to fold into, and would fill a sparse matrix.
    centred = data.options.bias and not any(sparse.issparse(part.features.matrix) for part in parts)
    # Dense features that are mostly zeros are read faster uncentred, and the bias can make up for a modest mean.
    if centred and all(data.ranks.gather(data.losses.table.compact().is_sparse)):
        centred = bool((columns.mean.abs() > _MODEST_MEAN * scale).any())
    shift = columns.mean if centred else None
    if validation is not None:
        scaled_layout(validation, dtype, shift, scale)
    return scaled_layout(data, dtype, shift, scale)
