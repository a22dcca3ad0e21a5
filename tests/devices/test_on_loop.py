"""`GroupDROLoop` with the model on a device."""

import pytest
import torch

from tests.loop.networks import BOTH, ROW_LOSS, TRAIN, VALIDATION, assert_true_of, network, start


def test_a_run_ends_in_a_true_certificate_and_keeps_its_copy_on_the_host(device):
    model, loop, _ = start(network()[::2].to(device))
    result = loop.fit(torch.optim.SGD(model.parameters(), lr=0.3, foreach=False), 2)
    assert all(tensor.is_cpu for tensor in loop.state_dict()["best"].values())
    assert_true_of(model.cpu(), result, BOTH)


@pytest.mark.parametrize(
    "form", [lambda g: g, lambda g: torch.stack([g // 2, g % 2], 1), lambda g: g[:, None] == torch.arange(3)]
)
@pytest.mark.parametrize("groups_follow", [False, True])
def test_the_loss_never_waits_for_the_device(device, form, groups_follow):
    if device.type != "simulated":
        pytest.skip("only the simulated device counts its transfers")
    from tests.devices.simulated_device import TRANSFERS

    batches = [(*TRAIN[:2], form(TRAIN[2]))]
    model, loop, _ = start(network()[::2].to(device), batches, [(*VALIDATION[:2], form(VALIDATION[2]))], head=False)
    inputs, labels, groups = (part.to(device) for part in batches[0])
    losses = ROW_LOSS(model(inputs), labels)
    TRANSFERS.clear()
    loss = loop.loss(losses, groups if groups_follow else batches[0][2])
    assert not TRANSFERS
    assert loss.item() == pytest.approx(sum(losses.cpu()[TRAIN[2] == g].mean().item() for g in range(3)) / 3)
