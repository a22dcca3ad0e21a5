"""Models from other libraries, under the certifiers."""

import pytest
import torch
from torch import nn

from tests.linear import DECAY, assert_true_bounds, closures, make_data, make_model
from torch_ct import GroupDROCertifier

PER_ROW = nn.CrossEntropyLoss(reduction="none")


@pytest.mark.parametrize("entry", ["closures", "loader"])
@pytest.mark.parametrize("config", ["Int8WeightOnlyConfig", "Int8DynamicActivationInt8WeightConfig"])
def test_a_backbone_with_quantized_weights_is_data(entry, config):
    quantization = pytest.importorskip("torchao.quantization")
    X, y, g = make_data(dtype=torch.float32)
    backbone = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 4)).requires_grad_(False)
    quantization.quantize_(backbone, getattr(quantization, config)())
    model, seen = nn.Sequential(backbone, make_model(dtype=torch.float32)), []
    backbone.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    if entry == "loader":
        certifier = GroupDROCertifier.from_loader(model, [(X, y, g)], PER_ROW, DECAY)
    else:
        certifier = GroupDROCertifier(model, closures(model, X, y, g), DECAY)
    certificate = certifier.solve()
    assert certificate.certified and certificate.convexity == "proved" and sum(seen) <= 4 * len(X)
    assert_true_bounds(certificate, model[1], backbone(X), y, g)
    certifier.load_state_dict(certifier.state_dict())
    assert certifier.done and certificate.matches(model)


@pytest.mark.parametrize("shifts_itself", [False, True])
def test_a_causal_language_model_is_certified_on_its_own_loss(shifts_itself):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"vocab_size": 9, "n_positions": 5, "n_embd": 8, "n_layer": 1, "n_head": 1}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, tie_word_embeddings=False)
    model = transformers.GPT2LMHeadModel(config).eval().requires_grad_(False)
    model.lm_head.requires_grad_(True)
    tokens, groups = (torch.arange(18)[:, None] + 2 * torch.arange(5)) % 9, torch.arange(18) // 9

    def loss_fn(logits, labels):
        if shifts_itself:
            return PER_ROW(logits[:, :-1].mT, labels[:, 1:]).mean(1)
        return PER_ROW(logits.mT, labels)

    loader = [{"input_ids": tokens, "labels": tokens, "group": groups}]
    options = {} if shifts_itself else {"ignore_index": -100}
    certificate = GroupDROCertifier.from_loader(model, loader, loss_fn, DECAY, tol=1e-4, **options).solve()
    own = [model(part, labels=part).loss.item() for part in tokens.chunk(2)]
    assert certificate.certified and list(certificate.losses.values()) == pytest.approx(own, rel=1e-5)
