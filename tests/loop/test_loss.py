"""The weighted loss of `GroupDROLoop`."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.loop.networks import VALIDATION, network
from torch_ct import GroupDROLoop

GROUPS = torch.tensor([0, 0, 0, 0, 1, 1, 1, 2])
LOSSES = torch.arange(8.0)
MEAN_OF_MEANS = (1.5 + 5 + 7) / 3
FORMS = {
    "ids": lambda g: g,
    "large ids": lambda g: g * 100_000 - 7,
    "a column": lambda g: g[:, None],
    "text": lambda g: [f"site {i}" for i in g.tolist()],
    "tuples": lambda g: [("site", i) for i in g.tolist()],
    "a matrix of attributes": lambda g: torch.stack([g // 2, g % 2], 1),
    "collated attributes": lambda g: [g // 2, g % 2],
    "named attributes": lambda g: {"a": g // 2, "b": g % 2},
    "a frame": lambda g: pd.DataFrame({"a": np.array(["x", "y"])[g // 2], "b": (g % 2).numpy()}),
    "memberships": lambda g: g[:, None] == torch.arange(3),
    "named memberships": lambda g: {name: g == i for i, name in enumerate("xyz")},
}


def loop_with(form=FORMS["ids"], model=None):
    validation = [(*VALIDATION[:2], form(VALIDATION[2]))]
    return GroupDROLoop(model or network(), None, validation, head=False, verbose=False)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_groups_count_equally_in_every_form(form):
    loop = loop_with(form)
    assert loop.loss(LOSSES, form(GROUPS)).item() == pytest.approx(MEAN_OF_MEANS)
    epoch = loop.end_epoch()
    assert list(epoch.train_losses) == list(epoch.losses) and list(epoch.train_losses.values()) == [1.5, 5, 7]


@pytest.mark.parametrize("name", ["ids", "large ids", "collated attributes", "named attributes", "memberships"])
def test_it_compiles_to_one_graph(name):
    loop, form = loop_with(FORMS[name]), FORMS[name]
    torch.compiler.reset()
    with torch._dynamo.config.patch(error_on_recompile=True):
        compiled = torch.compile(loop.loss, fullgraph=True, backend="eager")
        assert [compiled(LOSSES, form(GROUPS)).item() for _ in range(3)] == pytest.approx([MEAN_OF_MEANS] * 3)
    assert list(loop.end_epoch().train_losses.values()) == [1.5, 5, 7]


def test_the_counts_run_over_batches_and_balanced_batches_give_the_plain_mean():
    loop = loop_with()
    assert loop.loss(LOSSES[:6], [0, 1, 2] * 2).item() == pytest.approx(2.5)
    assert loop.loss(torch.ones(6), [0] * 6).item() == pytest.approx(12 / (3 * 8))
    assert loop.loss(torch.ones(0), []).item() == 0


def test_a_very_rare_row_weighs_at_most_eight_batches():
    loop = loop_with()
    loop.loss(torch.ones(10_000), [0] * 10_000)
    assert loop.loss(torch.tensor([0.0, 1.0]), [0, 1]).item() == pytest.approx(8)


def test_several_losses_of_a_row_are_averaged_unless_each_has_a_group():
    table = torch.stack([LOSSES - 1, LOSSES + 1], 1)
    assert loop_with().loss(table.bfloat16(), GROUPS).item() == pytest.approx(MEAN_OF_MEANS)
    assert loop_with().loss(LOSSES.view(2, 4), GROUPS.view(2, 4)).item() == pytest.approx(MEAN_OF_MEANS)
    form = FORMS["a matrix of attributes"]
    assert loop_with(form).loss(table, form(GROUPS)).item() == pytest.approx(MEAN_OF_MEANS)


def test_a_group_that_validation_lacks_is_weighed_and_named():
    loop = loop_with()
    assert loop.loss(LOSSES, [0] * 4 + [7] * 3 + [8]).item() == pytest.approx(MEAN_OF_MEANS)
    with pytest.warns(UserWarning, match=r"validation lacks the groups \[7, 8\]"):
        loop.end_epoch()


def test_validation_steps_are_not_counted():
    model = network()
    loop = loop_with(model=model)
    with torch.no_grad():
        model.eval()
        assert loop.loss(LOSSES, GROUPS).item() == pytest.approx(MEAN_OF_MEANS)
    assert loop.end_epoch().train_losses == {}


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_batch_counts_once_inside_activation_checkpointing(reentrant):
    loop, losses = loop_with(), LOSSES.clone().requires_grad_()
    loop.loss(torch.ones(4), [2] * 4)
    checkpoint(lambda x: loop.loss(x.square(), GROUPS), losses, use_reentrant=reentrant).backward()
    torch.testing.assert_close(losses.grad, 2 * LOSSES * (4 / torch.tensor([4, 3, 5]))[GROUPS] / 8)


@pytest.mark.parametrize(
    ("losses", "groups", "cause"),
    [
        (LOSSES.mean(), GROUPS, "reduction='none'"),
        (LOSSES, GROUPS[:5], "8 rows of losses but 5"),
        (GROUPS, LOSSES, "first argument"),
        (LOSSES, None, "groups must have one entry per row"),
    ],
)
def test_a_bad_batch_is_refused(losses, groups, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        loop_with().loss(losses, groups)
