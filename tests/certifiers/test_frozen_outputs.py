"""Code that leaks a value runs in every pass, and its frozen modules do not."""

import gc

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import DECAY, assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import GroupDROCertifier
from torch_ct.proof.tape import Constant

X, Y, G = make_data(rows=45)
pytestmark = pytest.mark.filterwarnings("ignore:not certified")


def logged(outputs, targets, **options):
    loss = F.cross_entropy(outputs, targets, **options)
    loss.sum().item()
    return loss


def backbone_and_count():
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(4, 11), nn.ReLU(inplace=True), nn.Linear(11, 4), nn.Tanh())
    seen = []
    backbone[0].register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    return backbone.double().requires_grad_(False), seen


def own_objective(model, losses):
    return max(loss().item() for loss in losses.values()) + DECAY / 2 * flat(model).square().sum().item()


@pytest.mark.parametrize("form", ["child", "layers", "outside the model", "loader", "logs one group"])
def test_the_backbone_sees_each_row_at_most_four_times(form):
    (backbone, seen), head, ordinary = backbone_and_count(), make_model(), nn.Module._call_impl
    whole = nn.Sequential(*backbone, head) if form == "layers" else nn.Sequential(backbone, head)
    losses = closures(whole, X, Y, G, logged)
    if form == "logs one group":
        losses = closures(whole, X, Y, G) | {2: losses[2]}
    if form == "loader":
        loader = list(zip(X.split(20), Y.split(20), G.split(20), strict=True))
        certifier = GroupDROCertifier.from_loader(whole, loader, lambda z, y: logged(z, y, reduction="none"), DECAY)
    else:
        certifier = GroupDROCertifier(head if form == "outside the model" else whole, losses, DECAY)
    certificate = certifier.solve()
    assert certificate.certified and certificate.convexity == "assumed" and sum(seen) <= 4 * len(X)
    assert nn.Module._call_impl is ordinary
    assert not any(type(item) is Constant and item.tensor.shape[1:] == (11,) for item in gc.get_objects())
    assert_true_bounds(certificate, head, backbone(X), Y, G)


@pytest.mark.parametrize("edit", ["rows", "weights"])
def test_an_edit_that_torch_does_not_see_is_noticed(edit):
    (backbone, _), head, inputs = backbone_and_count(), make_model(), X.clone()
    model = nn.Sequential(backbone, head)
    certifier = GroupDROCertifier(model, closures(model, inputs, Y, G, logged), DECAY)
    assert certifier.solve().certified
    (inputs if edit == "rows" else backbone[0].weight).numpy()[:3] *= -1
    assert not certifier.certificate.certified
    assert_true_bounds(certifier.solve(), head, backbone(inputs), Y, G)


def test_features_that_a_hook_saves_are_not_stale():
    (backbone, _), head, saved = backbone_and_count(), make_model(), {}
    backbone[2].register_forward_hook(lambda _, __, output: saved.update(features=output))

    def forward(x):
        backbone(x)
        return head(saved["features"])

    certificate = GroupDROCertifier(head, closures(forward, X, Y, G, logged), DECAY).solve()
    assert certificate.certified and certificate.settings["relative_error"] < 1e-13
    assert_true_bounds(certificate, head, backbone[:3](X), Y, G)


class Scaled(nn.Module):
    scale = 1.0

    def forward(self, x):
        return self.scale * x


@pytest.mark.parametrize("what", ["inputs", "setting", "another output", "captured parameter"])
def test_a_frozen_call_that_depends_on_the_parameters_is_run(what):
    (backbone, _), head, scaled = backbone_and_count(), make_model(), Scaled()
    start = flat(head)
    if what == "captured parameter":
        scaled.register_forward_hook(lambda _, __, output: output * (1 + head.bias[0].item() ** 2))

    def forward(x):
        has_moved = bool((parameters := torch.cat([head.weight.flatten(), head.bias])).sub(start).norm() > 0.2)
        scaled.scale = 0.5 if has_moved and what == "setting" else 1.0
        first = scaled(0.5 * x if has_moved and what == "inputs" else x)
        features = backbone(first)
        return head(first if has_moved and what == "another output" else features) + 0 * parameters.sum()

    losses = closures(forward, X, Y, G)
    certificate = GroupDROCertifier(head, losses, DECAY).solve(max_passes=30)
    assert (flat(head) - start).norm() > 0.2
    assert certificate.upper == pytest.approx(own_objective(head, losses), rel=1e-9)


def test_a_language_models_backbone_is_remembered_without_its_cache():
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 9, "n_positions": 5, "n_embd": 4, "n_layer": 1, "n_head": 1}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    backbone, head, seen = transformers.GPT2Model(config).double().eval().requires_grad_(False), make_model(), []
    backbone.wte.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    tokens = torch.randint(9, (len(X), 5), generator=torch.Generator().manual_seed(0))

    def features(rows):
        return backbone(input_ids=rows).last_hidden_state[:, -1]

    certificate = GroupDROCertifier(head, closures(lambda x: head(features(x)), tokens, Y, G, logged), DECAY).solve()
    assert certificate.certified and sum(seen) <= 4 * len(X)
    assert_true_bounds(certificate, head, features(tokens), Y, G)
