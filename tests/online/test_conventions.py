"""`GroupDROLoss` where PyTorch and its libraries build, copy and compile modules."""

import pytest
import torch
from torch import nn

from torch_ct import GroupDROLoss

LOSSES, IDS, OFFSETS = torch.tensor([1.0, 2.0, 4.0]), torch.tensor([0, 1, 1]), [0.5, 0.0]


def criterion(steps=0):
    module = GroupDROLoss(2, 0.3, OFFSETS)
    for _ in range(steps):
        module(LOSSES, IDS)
    return module


def assert_goes_on_like(module, steps):
    reference = criterion(steps)
    assert module.train()(LOSSES, IDS) == reference(LOSSES, IDS)
    torch.testing.assert_close(module.state_dict(), reference.state_dict())


@pytest.mark.parametrize("way", ["to_empty", "assign", "to_empty and load", "first call"])
def test_a_criterion_built_on_meta_gets_its_state_and_offsets(way):
    with torch.device("meta"):
        parent = nn.Sequential(criterion())
    assert parent[0](LOSSES.to("meta"), IDS.to("meta")).is_meta  # so no value is read on the host
    if "to_empty" in way:
        parent.to_empty(device="cpu")
    loads = way in ("assign", "to_empty and load")
    if loads:
        parent.load_state_dict(nn.Sequential(criterion(3)).state_dict(), assign=way == "assign")
    assert_goes_on_like(parent[0], 3 * loads)


@pytest.mark.parametrize("saved_with_criterion", [False, True])
def test_from_pretrained(saved_with_criterion, tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, robust=True):
            super().__init__(config)
            self.layer, self.criterion = nn.Linear(2, 2), criterion() if robust else None
            self.post_init()

    saved = Model(transformers.PretrainedConfig(), saved_with_criterion)
    if saved_with_criterion:
        saved.criterion(LOSSES, IDS)
    saved.save_pretrained(tmp_path)
    assert_goes_on_like(Model.from_pretrained(tmp_path, dtype=torch.bfloat16).criterion, int(saved_with_criterion))


def test_it_compiles_to_one_graph_that_still_refuses_a_bad_id():
    eager, module = criterion(), criterion()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for _ in range(3):
        losses = LOSSES.clone().requires_grad_()
        results = [(loss := f(losses, IDS), torch.autograd.grad(loss, losses)) for f in (eager, compiled)]
        torch.testing.assert_close(*results)
    torch.testing.assert_close(module.state_dict(), eager.state_dict())
    with pytest.raises(RuntimeError, match="outside 0 to 1"):
        compiled(losses, IDS - 1)


def test_reset_parameters_starts_afresh():
    module = criterion(3)
    module.reset_parameters()
    assert_goes_on_like(module, 0)
