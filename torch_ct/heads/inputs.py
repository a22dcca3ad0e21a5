"""Features and targets in the forms that users bring, checked and left unchanged."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.linear.custom_loss import CustomLoss
from torch_ct.oracles.linear.row_losses import CrossEntropy, Logistic, RowLoss, SquaredError
from torch_ct.oracles.linear.table import view_as_tensor
from torch_ct.problem.labels import as_array, encode, in_order, plain, positions_in

MAX_CLASSES = 100_000
_LOSSES = ("cross_entropy", "logistic", "mse")
_SCAN_VALUES = 2**22


@dataclass(frozen=True)
class Features:
    """`matrix` is a dense tensor, a NumPy array or a SciPy CSR array. `dtype` and `device` are those of its head."""

    matrix: Any
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def parse(cls, features: Any) -> "Features":
        if isinstance(features, Tensor):
            tensor = features.detach()
            dtype = tensor.dtype if tensor.is_floating_point() else torch.float64
            _check_shape(tensor.shape, tensor.is_complex())
            return cls(_finite(tensor if tensor.layout == torch.strided else _to_scipy(tensor)), dtype, tensor.device)
        if hasattr(features, "sparse") and hasattr(features.sparse, "to_coo"):
            features = features.sparse.to_coo()
        matrix = sparse.csr_array(features) if sparse.issparse(features) else _dense(features)
        _check_shape(matrix.shape, matrix.dtype.kind == "c")
        # NumPy's float16 is a format for storage: a head in it could not be certified, nor applied on most CPUs.
        single = matrix.dtype.kind == "f" and matrix.dtype.itemsize <= 4
        return cls(_finite(matrix), torch.float32 if single else torch.float64, torch.device("cpu"))


def _dense(features: Any) -> np.ndarray:
    try:
        array = (
            features
            if isinstance(features, np.memmap)
            else np.asarray(np.ma.filled(features, np.nan) if isinstance(features, np.ma.MaskedArray) else features)
        )
        if array.dtype.kind not in "biufc":
            array = (
                features.to_numpy(np.float64, na_value=np.nan)
                if hasattr(features, "to_numpy")
                else array.astype(np.float64)
            )
    except (TypeError, ValueError) as error:
        raise TypeError(f"features must be a numeric rows x columns matrix: {error}") from None
    return array


def _to_scipy(tensor: Tensor) -> Any:
    coo = tensor.cpu().to_sparse_coo().coalesce()
    values = coo.values() if coo.dtype == torch.float32 else coo.values().double()
    return sparse.csr_array((values.numpy(), tuple(coo.indices().numpy())), shape=tuple(coo.shape))


def _check_shape(shape: tuple[int, ...], is_complex: bool) -> None:
    if len(shape) != 2 or not shape[1] or is_complex:
        raise ValueError(f"features must be a real rows x columns matrix, but have shape {tuple(shape)}")


def _finite(matrix: Any) -> Any:
    if sparse.issparse(matrix):
        if not np.isfinite(matrix.data).all():
            entry = int(np.argmin(np.isfinite(matrix.data)))
            raise _not_finite(int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry]))
        return matrix
    step = max(1, _SCAN_VALUES // matrix.shape[1])
    for start in range(0, matrix.shape[0], step):
        chunk = matrix[start : start + step]
        chunk = chunk if isinstance(chunk, Tensor) else view_as_tensor(chunk)
        if (
            chunk.is_floating_point()
            and not chunk.sum(dtype=torch.promote_types(chunk.dtype, torch.float32)).isfinite()
        ):
            for row, column in chunk.isfinite().logical_not().nonzero()[:1].tolist():
                raise _not_finite(start + row, column)
    return matrix


def _not_finite(row: int, column: int) -> ValueError:
    return ValueError(f"features has NaN or inf in row {row}, column {column}")


@dataclass(frozen=True)
class Targets:
    """`values` are what `loss` takes. `codes` are each row's position in `classes`, where rows have one class."""

    values: Tensor
    outputs: int
    loss: RowLoss
    classes: list[Hashable] | None = None
    codes: np.ndarray | None = None

    @classmethod
    def parse(cls, targets: Any, loss: Any, classes: Any, smoothing: float, ranks: Ranks) -> "Targets":
        """A collective, so that ranks agree on the classes."""
        if not callable(loss) and loss not in _LOSSES:
            raise ValueError(f"loss must be one of {list(_LOSSES)} or a callable; got {loss!r}")
        if not 0 <= smoothing <= 1:
            raise ValueError(f"label_smoothing must be between 0 and 1, not {smoothing}")
        if smoothing and (callable(loss) or loss == "mse"):
            raise ValueError("label_smoothing applies only to the cross_entropy and logistic losses")
        array = ranks.together(lambda: as_array(targets, "targets"))
        # A rank without rows has no say in what kind of targets these are.
        kinds = [kind for kind in ranks.gather(_kind(array, loss, classes) if len(array) else None) if kind]
        width = max((width for _, width in kinds), default=1)
        if not all(labelled for labelled, _ in kinds):
            if classes is not None and (width == 1 or len(classes) != width):
                raise ValueError("classes applies only where targets are class labels")
            return ranks.together(lambda: cls._numeric(array, loss, width, smoothing))
        labels, codes = ranks.together(lambda: encode(array, "targets"))
        found = in_order(label for own in ranks.gather(labels) for label in own)
        names = _class_names(found, loss, classes)
        codes = positions_in(labels, names)[codes]
        if loss == "logistic":
            return cls(torch.from_numpy(codes * (1 - smoothing) + smoothing / 2)[:, None], 1, Logistic(), names, codes)
        return cls(
            torch.from_numpy(codes),
            len(names),
            CustomLoss(loss) if callable(loss) else CrossEntropy(smoothing),
            names,
            codes,
        )

    @classmethod
    def _numeric(cls, array: np.ndarray, loss: Any, width: int, smoothing: float) -> "Targets":
        try:
            values = array.astype(np.float64, order="C").reshape(len(array), width)
        except (TypeError, ValueError):
            raise TypeError(f"with this loss, targets must be numbers: a vector, or rows x {width}") from None
        if not np.isfinite(values).all():
            raise ValueError(f"targets has NaN or inf in row {int(np.argmin(np.isfinite(values).all(1)))}")
        tensor = torch.from_numpy(values)
        if callable(loss):
            return cls(tensor.view(array.shape), width, CustomLoss(loss))
        if loss == "mse":
            return cls(tensor, width, SquaredError())
        wrong = ((values < 0) | (values > 1)).any(1)
        if loss == "cross_entropy":
            wrong |= (width == 1) | (np.abs(values.sum(1) - 1) > 1e-3)
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"targets must be class labels or probabilities for loss={loss!r}, but row {row} is {array[row]}. "
                "For regression, pass loss='mse'."
            )
        if loss == "logistic":
            return cls(tensor * (1 - smoothing) + smoothing / 2, width, Logistic())
        return cls(tensor * (1 - smoothing) + smoothing / width, width, CrossEntropy(), list(range(width)))


def _kind(array: np.ndarray, loss: Any, classes: Any) -> tuple[bool, int]:
    """Whether the targets are class labels, and how many columns they have."""
    width = array[0].size if array.ndim > 1 else 1
    if loss == "mse" or width > 1:
        return False, width
    if array.dtype.kind != "f" or classes is not None:
        return True, 1
    return not callable(loss) and not (np.isfinite(array) & (array != array.round())).any(), 1


def _class_names(found: list[Hashable], loss: Any, classes: Any) -> list[Hashable]:
    names = found if classes is None else [plain(label) for label in classes]
    if unknown := set(found) - set(names):
        raise ValueError(f"targets has the label {unknown.pop()!r}, which is not among the classes {names[:20]}")
    if len(set(names)) != len(names):
        raise ValueError("classes names a label twice")
    if loss == "logistic" and classes is None and len(names) == 1 and names[0] in (0, 1):
        return [False, True] if isinstance(names[0], bool) else [0, 1]
    if loss == "logistic" and len(names) != 2:
        raise ValueError(f"loss='logistic' needs two classes, but targets has {len(names)}; use 'cross_entropy'")
    if not 2 <= len(names) <= MAX_CLASSES:
        raise ValueError(
            f"targets has {len(names):,} classes, and a classifier takes 2 to {MAX_CLASSES:,}. "
            "Name absent ones with classes=, or pass loss='mse' for regression."
        )
    return names
