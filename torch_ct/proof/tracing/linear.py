"""Rules for operations that move, add up or multiply elements.

A rule takes the arguments of the ATen operation, with a `Term` for each tensor that depends on the parameters, and
returns the flags of the first result. It must hold for the gradient that autograd computes, too.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_ct.proof.group_means import group_means
from torch_ct.proof.tracing.flags import (
    AFFINE,
    UNKNOWN,
    Multiple,
    Operand,
    Term,
    constant,
    flags_of,
    is_affine,
    negated,
    require,
    scaled,
    squared,
    summed,
    uniform,
)

Rule = Callable[..., Tensor | Term]
aten = torch.ops.aten


def _add(first: Operand, second: Operand, alpha: float = 1) -> Tensor:
    return flags_of(first) | scaled(flags_of(second), alpha)


def subtract(first: Operand, second: Operand, alpha: float = 1) -> Tensor:
    return _add(first, second, -alpha)


def _multiply(first: Operand, second: Operand) -> Tensor | Term:
    if not isinstance(first, Term):
        first, second = second, first
    assert isinstance(first, Term)
    if isinstance(second, Term):
        return _square_of(first, second)
    factor = constant(second)
    return Term(scaled(first.flags, factor), multiple_of=Multiple(first.elements, first.flags.shape, factor.clone()))


def _square_of(first: Term, second: Term) -> Tensor:
    """A product of two terms has a rule only if one is the other, or a constant times the other."""
    for term, other in ((first, second), (second, first)):
        itself = Multiple(other.elements, other.flags.shape, constant(1))
        for multiple in filter(None, (itself, other.multiple_of)):
            if (multiple.elements, multiple.shape) == (term.elements, term.flags.shape):
                return scaled(squared(term.flags), multiple.factor)
    return uniform(UNKNOWN)


def _divide(first: Operand, second: Operand, rounding_mode: str | None = None) -> Tensor | Term:
    require(rounding_mode is None)
    return _multiply(first, 1 / constant(second))


def _matrix_product(left: Operand, right: Operand) -> Tensor:
    if isinstance(left, Term) and isinstance(right, Term):
        row, column = left.flags, right.flags
        require(left.elements == right.elements)
        require(row.dim() == 1 or (row.shape[-2] == 1 and column.shape == row.mT.shape))
        return summed(lambda marks: marks.sum(-1, keepdim=row.dim() > 1), squared(row))
    term, matrix = (left, right) if isinstance(left, Term) else (right, left)
    if isinstance(term, Term) and is_affine(term):
        return uniform(AFFINE)
    flags, matrix = flags_of(term), constant(matrix)
    require(matrix.isfinite().all())

    def times(part: Tensor, marks: Tensor) -> Tensor:
        return marks @ part.float() if term is left else part.float() @ marks

    return summed(partial(times, matrix > 0), flags) | summed(partial(times, matrix < 0), negated(flags))


def _add_product(bias: Operand, left: Operand, right: Operand, beta: float = 1, alpha: float = 1) -> Tensor:
    varies = isinstance(left, Term) or isinstance(right, Term)
    return scaled(flags_of(bias), beta) | scaled(_matrix_product(left, right) if varies else uniform(AFFINE), alpha)


def _linear(source: Operand, weight: Operand, bias: Operand | None = None) -> Tensor:
    """MPS runs `F.linear` as one operation. Other devices turn it into a product."""
    require(not (isinstance(source, Term) and isinstance(weight, Term)))
    transposed = Term(weight.flags.t()) if isinstance(weight, Term) else constant(weight).t()
    return _add_product(0 if bias is None else bias, source, transposed)


def _selection(operation: Callable[..., Tensor]) -> Rule:
    """Each result is a copy of an element of the first argument, so the operation can move the flags as well."""
    return lambda source, *args, **kwargs: operation(flags_of(source), *args, **kwargs)


def _joining(operation: Callable[..., Tensor]) -> Rule:
    return lambda parts, dim=0: operation([flags_of(part) for part in parts], dim)


def _sum(operation: Callable[..., Tensor]) -> Rule:
    """Each result is a sum or a mean of elements of the first argument."""
    return lambda source, *args, dtype=None, **kwargs: summed(lambda m: operation(m, *args, **kwargs), flags_of(source))


def _where(condition: Operand, first: Operand, second: Operand) -> Tensor:
    return torch.where(constant(condition), flags_of(first), flags_of(second))


def _pad(source: Operand, padding: Sequence[int], value: float = 0) -> Tensor:
    return aten.constant_pad_nd(flags_of(source), padding, int(flags_of(value)))


def _index_add(base: Operand, dim: int, index: Tensor, source: Operand, alpha: float = 1) -> Tensor:
    return summed(lambda a, b: a.index_add(dim, index, b), flags_of(base), scaled(flags_of(source), alpha))


def _scatter_add(base: Operand, dim: int, index: Tensor, source: Operand) -> Tensor:
    return summed(lambda a, b: a.scatter_add(dim, index, b), flags_of(base), flags_of(source))


def _scatter_reduce(
    base: Operand, dim: int, index: Tensor, source: Operand, reduce: str, include_self: bool = True
) -> Tensor:
    require(reduce in ("sum", "mean"))
    return _scatter_add(base, dim, index, source)


def _index_put(base: Operand, indices: Sequence[Tensor | None], source: Operand, accumulate: bool = False) -> Tensor:
    old, new = flags_of(base), flags_of(source)
    if accumulate:
        return summed(lambda a, b: aten.index_put(a, indices, b, True), old, new)
    writes = aten.index_put(torch.zeros_like(old).float(), indices, torch.ones_like(new).float(), True)
    require((writes <= 1).all())  # autograd gives an overwritten value a gradient that it does not have
    return aten.index_put(old, indices, new)


def _embedding(
    table: Operand, index: Tensor, padding: int = -1, by_count: bool = False, sparse: bool = False
) -> Tensor:
    require(not by_count and not (index == padding).any())  # either changes the gradient and not the value
    return flags_of(table)[index]


def _embedding_bag(
    table: Operand, index: Tensor, offsets: Tensor, by_count: bool = False, mode: int = 0, *rest: Any
) -> Tensor:
    require(not by_count and mode in (0, 1))  # a sum or a mean
    return _affine_in({0})(table, index, offsets, *rest)


def _batch_norm(*args: Any) -> Tensor:
    uses_batch_statistics = args[5]
    return (_affine_in({1, 2}) if uses_batch_statistics else _affine_in({1, 2}, {0, 2}))(*args)


def _affine_in(*choices: set[int]) -> Callable[..., Tensor]:
    """An operation that is affine in the arguments at any one set of positions, while the others are constant."""

    def rule(*args: Any) -> Tensor:
        varying = {position for position, arg in enumerate(args) if isinstance(arg, Term)}
        require(any(varying <= choice for choice in choices) and all(map(is_affine, args)))
        return uniform(AFFINE)

    return rule


_SELECTIONS = ("index", "index_select", "gather", "take", "masked_select", "repeat", "flip", "roll", "tril", "triu")
_SUMS = ("sum", "mean", "cumsum", "trace", "_adaptive_avg_pool2d")
_RESAMPLINGS = ("avg_pool2d", "upsample_nearest2d", "upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d")

# These are linear only while one factor is constant.
PRODUCTS = ("mul", "div", "mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv", "_sparse_addmm", "linear")

LINEAR_RULES: dict[str, Rule] = {
    "clone": lambda source, **_: flags_of(source),
    "_to_copy": lambda source, **_: flags_of(source),
    "copy": lambda _, source, non_blocking=False: flags_of(source),
    "fill": lambda _, value: flags_of(value),
    "zero": lambda _: uniform(0),
    "neg": lambda source: _multiply(source, -1),
    "add": _add,
    "sub": subtract,
    "rsub": lambda first, second, alpha=1: subtract(second, first, alpha),
    "mul": _multiply,
    "div": _divide,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _matrix_product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv", "_sparse_addmm"), _add_product),
    "linear": _linear,
    **{name: _selection(getattr(aten, name)) for name in _SELECTIONS},
    **{name: _sum(getattr(aten, name)) for name in _SUMS},
    "group_means": _sum(group_means),
    "cat": _joining(torch.cat),
    "stack": _joining(torch.stack),
    "where": _where,
    "masked_fill": lambda source, mask, value: _where(mask, value, source),
    "constant_pad_nd": _pad,
    "index_add": _index_add,
    "scatter_add": _scatter_add,
    "scatter_reduce": _scatter_reduce,
    "index_put": _index_put,
    "embedding": _embedding,
    "_embedding_bag": _embedding_bag,
    "convolution": _affine_in({0, 2}, {1, 2}),
    **dict.fromkeys(_RESAMPLINGS, _affine_in({0})),
    **dict.fromkeys(("native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm"), _batch_norm),
    "_fused_rms_norm": _affine_in({2}),  # on CUDA and MPS
    "native_layer_norm": _affine_in({2, 3}),
    "native_group_norm": _affine_in({1, 2}),
}
