"""`GroupDROLoop`'s state. Run this file as a module to write the fixture of a new format."""

import io
from pathlib import Path

import pytest
import torch

from tests.loop.networks import BOTH, assert_same, assert_true_of, loader, network, start, weights
from torch_ct.loop.loop import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


def saved(*parts):
    torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    return file.getvalue()


def load(data, *parts):
    for part, state in zip(parts, torch.load(io.BytesIO(data), weights_only=True), strict=True):
        part.load_state_dict(state)


@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize("after_finish", [False, True])
def test_a_resumed_run_equals_an_unbroken_one(own_generator, after_finish):
    def begin(seed):
        generator = torch.Generator().manual_seed(seed) if own_generator else None
        model, loop, optimizer = start(network(seed=seed), loader(shuffle=True, generator=generator))
        return model, loop, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)

    def fit(parts, epochs, **options):
        return parts[1].fit(parts[2], epochs, scheduler=parts[3], **options)

    files = []
    whole = begin(0)
    expected = fit(whole, 3, on_epoch_end=lambda _: files.append(saved(*whole)))
    if after_finish:
        fit(short := begin(0), 2)
        files[1] = saved(*short)
    load(files[1], *(resumed := begin(1)))
    result = fit(resumed, 3)
    assert_same(weights(resumed[0]), weights(whole[0]))
    assert result.history == expected.history and result.certificate.upper == expected.certificate.upper


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state | {"format_version": 99}, "format_version 99"),
        (lambda state: network().state_dict(), "not the state_dict of a GroupDROLoop"),
        (lambda state: {key: value for key, value in state.items() if key != "balance"}, "damaged"),
        (lambda state: state | {"best": network(3).state_dict()}, "another model"),
        (lambda state: state | {"has_head": True}, "head=False"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(change, cause):
    _, loop, optimizer = start(head=False)
    state = change(loop.state_dict())
    expected = loop.fit(optimizer, 1).history
    with pytest.raises(ValueError, match=cause):
        loop.load_state_dict(state)
    assert loop.history == expected


def test_the_stored_state_opens_and_goes_on():
    model, loop, optimizer = start(network(seed=5))
    load((FIXTURES / "state-1.pt").read_bytes(), model, loop, optimizer)
    assert loop.epoch == 2 and loop.history[2].weights == pytest.approx({0: 8 / 12, 1: 8 / 9, 2: 8 / 3})
    result = loop.fit(optimizer, 3)
    assert len(result.history) == 4 and result.history[3].score < result.history[0].score
    assert_true_of(model, result, BOTH)


if __name__ == "__main__":
    parts = start()
    parts[1].fit(parts[2], 2)
    (FIXTURES / f"state-{FORMAT_VERSION}.pt").write_bytes(saved(*parts))
