"""Certified worst-group training of any module."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, cast

import torch.distributed as dist
from torch import Tensor, nn

from torch_ct.certifiers.certifier import Certifier
from torch_ct.certifiers.sources import ClosureSource, LoaderSource, Source
from torch_ct.certifiers.subject import ModelSubject
from torch_ct.driver.ranks import Ranks
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.methods.choice import MethodChoice
from torch_ct.networks.note import doubt_labels
from torch_ct.problem.arguments import Closure, Numbers, Weights, Writer
from torch_ct.problem.tolerance import Tolerance
from torch_ct.problem.weighting import Weighting, group_weighting
from torch_ct.rows.batches import Unpack


class GroupDROCertifier(Certifier):
    """An optimizer that minimizes the worst group's loss, and proves how close to the best model it has come.

    The objective is `max_g (L_g + offset_g) + weight_decay/2 |x - anchor|^2`, where x is every parameter of `model`
    that requires grad, biases included. There is no learning rate. A lower bound needs losses that are convex in x; any
    other model is trained to a stationary point.

    It is a `torch.optim.Optimizer`. Construction records the closures, and tries to prove them convex. Then call
    `solve()`, or `step()` until `done`.

    Args:
        model: The module to train. It is evaluated in eval mode.
        group_losses: A mapping from group name to closure, a sequence of closures, or one closure that returns all the
            losses as a vector. A closure takes no argument, and returns its loss without calling `backward`, or yields
            pieces that sum to it.
        weight_decay: The strength of the ridge: one number, or a mapping from parameter names to numbers. A key may be
            the end of a name, so "bias" stands for "fc.bias". The lower bound rests on it, so it must be positive,
            unless `l1` is. It may be set later.
        tol: The run is certified once `upper - lower <= max(tol, rtol * |upper|)`.
        rtol: The relative part of that tolerance.
        l1: Adds `l1 * |x|.sum()`, which makes some entries exactly zero. One number is for every parameter, and a
            mapping only for those that it names. `weight_decay` may then be 0.
        uncertainty: A `CVaR`, `ChiSquarePenalty`, `L1Penalty` or `KLPenalty`, which replaces the worst group by a
            milder worst-case mixture of groups.
        offsets: A number for each group, added to its loss: a sequence, or a mapping that may leave groups out.
        anchor: The point toward which the ridge pulls: a module, a state dict, a list of tensors or a flat vector. It
            is copied. The default is zero.
        method: "auto", or the paper's "transport" or "two_point", which need far more passes.
        method_options: The settings of the paper's methods. For "transport":

            - `variant`: "practical" (the default), "geometric" or "stated".
            - `block_length`, the gradient steps under one choice of weights: an integer, or the paper's rule.
            - `centre`, how the next weights are chosen: "analytic" (the default), "centroid" or "hit_and_run".

            For "two_point":

            - `coupling`, how strongly the weights react to x (the paper's χ): 1.0 by default. It rises if evaluations
              contradict it.
            - `inner`, how the worst weights are found: "closed_form" where there is one, or "cutting_planes".
        smoothness: For the paper's methods, the most that the objective curves. It is estimated otherwise, and a wrong
            value costs only time.
        oracle_error: A bound on the error of each loss, if your code is inexact. Both bounds widen by it.
        group_sizes: Each group's number of rows, which gives `uncertainty` its default reference. A mapping also names
            the entries of a closure that returns a vector. With a `process_group` it is required, and counts this
            rank's rows.
        writer: A TensorBoard `SummaryWriter` for the bounds, losses and weights.
        process_group: The ranks over which the rows are spread. Each closure returns the mean over its rank's rows.

    Examples:
        >>> import torch
        >>> from torch_ct import GroupDROCertifier
        >>> model, x = torch.nn.Linear(1, 1), torch.tensor([[0.0], [1.0]])
        >>> losses = {"low": lambda: (model(x) + 1).square().mean(), "high": lambda: (model(x) - 1).square().mean()}
        >>> certificate = GroupDROCertifier(model, losses, weight_decay=1e-2).solve()
        >>> certificate.certified, round(certificate.upper, 4)
        (True, 1.0)
    """

    def __init__(
        self,
        model: nn.Module,
        group_losses: Mapping[Any, Closure] | Sequence[Closure] | Closure,
        weight_decay: float | Mapping[str, float] = 1e-4,
        tol: float = 1e-6,
        rtol: float = 1e-9,
        *,
        l1: float | Mapping[str, float] = 0.0,
        uncertainty: Uncertainty | None = None,
        offsets: Numbers | None = None,
        anchor: Weights | None = None,
        method: str = "auto",
        method_options: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        oracle_error: float = 0.0,
        group_sizes: Numbers | None = None,
        writer: Writer | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        ranks = Ranks(process_group)
        source = cast(Source, group_losses)  # from_loader passes its source in the place of the closures
        if not isinstance(source, LoaderSource):
            source = ClosureSource(group_losses, group_sizes, ranks, "group_losses")
        elif group_sizes is not None:
            raise TypeError("from_loader counts the groups itself, and takes no group_sizes")
        self._uncertainty, self._offsets = uncertainty, offsets
        choice = MethodChoice.parse(method, method_options, smoothness)
        super().__init__(
            model, source, weight_decay, l1, Tolerance.parse(tol, rtol), choice, anchor, oracle_error, writer, ranks
        )

    @classmethod
    def from_loader(
        cls,
        model: nn.Module,
        loader: Iterable[Any],
        loss_fn: Callable[[Any, Any], Tensor],
        weight_decay: float | Mapping[str, float] = 1e-4,
        *,
        unpack: Unpack | None = None,
        ignore_index: int | None = None,
        tol: float = 1e-6,
        rtol: float = 1e-9,
        l1: float | Mapping[str, float] = 0.0,
        uncertainty: Uncertainty | None = None,
        offsets: Numbers | None = None,
        anchor: Weights | None = None,
        method: str = "auto",
        method_options: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        oracle_error: float = 0.0,
        writer: Writer | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        **options: Any,
    ) -> Self:
        """A certifier whose groups' losses are means over the rows of a loader. One batch's graph is alive at a time.

        Args:
            model: The module to train. It is evaluated in eval mode.
            loader: A `DataLoader` or a list of batches, which gives the same rows at every pass, in any order. A batch
                is `(inputs, targets, groups)`, a dict with keys such as "labels" and "group", or what `unpack` reads.
            loss_fn: `loss_fn(outputs, targets)` returns one loss per row, as with `reduction="none"`. With a label for
                each token, it also averages or sums each row's tokens. A loss for each element of floating-point
                targets, as in multi-label classification, is averaged over the row.
            weight_decay, tol, rtol, l1, offsets, anchor: As in `GroupDROCertifier`.
            unpack: A function from a batch to `(inputs, targets, groups)`.
            ignore_index: A label to leave out, as in `refit_head`. `loss_fn` then returns a loss for each label, and a
                group's loss is the mean over its other labels. By default every row counts, whatever its loss.
            uncertainty: As in `GroupDROCertifier`. Its default reference is the groups' shares of the rows.
            method, method_options, smoothness, oracle_error, writer: As in `GroupDROCertifier`.
            process_group: The ranks over which the rows are spread. Each rank passes a loader of its own shard.
            **options: Further arguments for the constructor of a subclass.

        Returns:
            The certifier. The loader has been read twice, to count the groups and to check the losses.

        Examples:
            >>> import torch
            >>> from torch_ct import GroupDROCertifier
            >>> x = torch.linspace(-1, 1, 12)[:, None]
            >>> loader = [(x, (x[:, 0] > 0).long(), torch.arange(12) % 2)]
            >>> loss_fn = torch.nn.CrossEntropyLoss(reduction="none")
            >>> GroupDROCertifier.from_loader(torch.nn.Linear(1, 2), loader, loss_fn, 1e-2).solve().certified
            True
        """
        ranks = Ranks(process_group)
        source: Any = ranks.together(lambda: LoaderSource(model, loader, loss_fn, unpack, ignore_index, ranks))
        doubt_labels(model)
        options |= {"l1": l1} if l1 else {}  # the constructor of a subclass need not take it
        return cls(
            model, source, weight_decay, tol=tol, rtol=rtol, uncertainty=uncertainty, offsets=offsets, anchor=anchor,
            method=method, method_options=method_options, smoothness=smoothness, oracle_error=oracle_error,
            writer=writer, process_group=process_group, **options,
        )  # fmt: skip

    def _weighting(self, losses: ModelSubject) -> Weighting:
        return group_weighting(losses.names, losses.sizes, self._uncertainty, self._offsets)
