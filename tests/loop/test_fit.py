"""The optimizers, schedulers and precisions that `GroupDROLoop.fit` takes."""

import pytest
import torch
from torch.optim import lr_scheduler as schedulers

from tests.loop.networks import BOTH, ROW_LOSS, assert_same, assert_true_of, loader, network, start, weights


def last_weights(model, loop, optimizer, epochs=2, **options):
    kept = []
    loop.fit(optimizer, epochs, on_epoch_end=lambda _: kept.append(weights(model)), **options)
    return kept[-1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_a_scaler_accumulation_and_clipping_do_what_a_loop_by_hand_does(dtype):
    scalers = [torch.amp.GradScaler("cpu", init_scale=2.0**18) for _ in range(2)]
    options = {"autocast": dtype, "scaler": scalers[0], "accumulate": 3, "max_grad_norm": 0.1}
    found = last_weights(*start(training=loader(), head=False), **options)
    (model, loop, optimizer), scaler = start(training=loader(), head=False), scalers[1]
    for _ in range(2):
        for count, (inputs, labels, groups) in enumerate(loader(), 1):
            with torch.autocast("cpu", dtype):
                loss = loop.loss(ROW_LOSS(model(inputs), labels), groups) / 3
            scaler.scale(loss).backward()
            if count in (3, 6, 9, 10):
                scaler.unscale_(optimizer)
                torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
    assert_same(found, weights(model))
    assert not found["0.weight"].equal(network()[0].weight)


def test_an_autocast_block_around_fit_does_not_keep_old_weights():
    with torch.autocast("cpu", torch.bfloat16):
        inside = last_weights(*start(head=False))
    assert_same(inside, last_weights(*start(head=False), autocast=torch.bfloat16))


def test_a_compiled_model():
    torch.compiler.reset()
    model = network()
    _, loop, optimizer = start(torch.compile(model, backend="eager"))
    assert_true_of(model, loop.fit(optimizer, 2), BOTH)


def test_lbfgs():
    model, loop, _ = start(network()[::2], loader(size=320), head=False)
    history = loop.fit(torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"), 1).history
    assert history[1].score < 0.8 * history[0].score


def warm_up(optimizer):
    from transformers import get_linear_schedule_with_warmup

    return get_linear_schedule_with_warmup(optimizer, 3, 100)


def warm_up_then_cosine(optimizer):
    parts = schedulers.LinearLR(optimizer, total_iters=5), schedulers.CosineAnnealingLR(optimizer, 15)
    return schedulers.SequentialLR(optimizer, parts, [5])


@pytest.mark.parametrize(
    ("make", "interval", "moves"),
    [
        (lambda optimizer: schedulers.StepLR(optimizer, 20), None, 2),
        (lambda optimizer: schedulers.CosineAnnealingLR(optimizer, 2), None, 2),
        (lambda optimizer: schedulers.CosineAnnealingLR(optimizer, 20), None, 20),
        (lambda optimizer: schedulers.OneCycleLR(optimizer, 0.1, total_steps=50), None, 20),
        (lambda optimizer: schedulers.OneCycleLR(optimizer, 0.1, total_steps=2), None, 2),
        (lambda optimizer: schedulers.LambdaLR(optimizer, lambda _: 1), "step", 20),
        (schedulers.ReduceLROnPlateau, None, 2),
        (warm_up_then_cosine, None, 20),
        (warm_up, None, 20),
    ],
)
def test_a_scheduler_moves_as_often_as_it_was_made_to(make, interval, moves):
    _, loop, optimizer = start(head=False)
    scheduler = make(optimizer)
    loop.fit(optimizer, 2, scheduler=scheduler, scheduler_interval=interval)
    assert scheduler.last_epoch == moves


def test_a_model_in_eval_mode_is_trained_in_train_mode_but_a_frozen_batch_norm_stays_so():
    assert last_weights(*start(network().eval(), head=False))["1.num_batches_tracked"] == 20
    model = network()
    model[1].eval()
    assert last_weights(*start(model, head=False))["1.num_batches_tracked"] == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epochs": 2.5}, "epochs must be an integer"),
        ({"patience": 0}, "patience must be an integer"),
        ({"accumulate": 0}, "accumulate must be an integer"),
        ({"optimizer": torch.optim.Adam}, "must be a torch optimizer"),
        ({"optimizer": torch.optim.SGD(network().parameters())}, "none of the model's"),
        ({"scheduler": "cosine"}, "scheduler must be"),
        ({"scheduler_interval": "batch"}, "'step', 'epoch'"),
        ({"autocast": True}, "autocast must be"),
        ({"scaler": True}, "GradScaler"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    _, loop, optimizer = start(head=False)
    with pytest.raises((TypeError, ValueError), match=cause):
        loop.fit(**{"optimizer": optimizer, "epochs": 1} | options)
