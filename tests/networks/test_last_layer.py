import pytest
import torch
from torch import nn

from torch_ct.networks.batches import call_model
from torch_ct.networks.last_layer import check_head, find_head, head_features

IMAGES = torch.randn(3, 3, 32, 32, generator=torch.Generator().manual_seed(0))
TOKENS = torch.tensor([[5, 6, 7, 8], [5, 9, 0, 0], [3, 0, 0, 0]])
TEXT = {"input_ids": TOKENS, "attention_mask": TOKENS > 0}
TINY = {"vocab_size": 10, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "pad_token_id": 0}


class TwoHeads(nn.Module):
    """The head is defined first and called first, and a layer of the same shape follows it."""

    def __init__(self, finish=lambda logits: logits, outputs=2):
        super().__init__()
        self.head, self.auxiliary, self.finish = nn.Linear(4, outputs), nn.Linear(4, outputs), finish

    def forward(self, x):
        return self.finish(self.head(x)), self.auxiliary(x)


def from_library(library, name):
    module = pytest.importorskip(library)
    if library == "torchvision":
        return module.models.get_model(name, num_classes=3), IMAGES
    if library == "timm":
        return module.create_model(name, num_classes=3, **({"img_size": 32} if "vit" in name else {})), IMAGES
    config = module.AutoConfig.for_model(name, num_labels=3, **TINY)
    return module.AutoModelForSequenceClassification.from_config(config), TEXT


@pytest.mark.parametrize(
    ("library", "name", "expected"),
    [
        ("torchvision", "shufflenet_v2_x0_5", "fc"),
        ("torchvision", "mobilenet_v3_small", "classifier.3"),
        ("timm", "test_resnet", "fc"),
        ("timm", "test_convnext", "head.fc"),
        ("timm", "test_vit", "head"),
        ("transformers", "bert", "classifier"),
        ("transformers", "roberta", "classifier.out_proj"),
        ("transformers", "gpt2", "score"),
    ],
)
@torch.no_grad()
def test_the_head_and_its_features_give_a_library_models_output(library, name, expected):
    model, inputs = from_library(library, name)
    assert find_head(model.eval(), inputs) == expected
    head = check_head(model, model.get_submodule(expected))
    torch.testing.assert_close(head(head_features(model, head, inputs)), call_model(model, inputs))


@pytest.mark.parametrize(
    "model",
    [TwoHeads(), TwoHeads(nn.LogSoftmax(1)), TwoHeads(nn.Softmax(1)), TwoHeads(lambda z: z[:, 0].sigmoid(), outputs=1)],
)
def test_the_head_is_the_layer_that_makes_the_output(model):
    assert find_head(model, torch.ones(5, 4)) == "head"


@pytest.mark.parametrize("finish", [torch.relu_, torch.tanh, torch.neg, lambda z: 2 * z, lambda z: z.flip(1)])
def test_a_layer_whose_output_is_changed_is_not_the_head_even_at_zero(finish):
    model = TwoHeads(finish)
    nn.init.zeros_(model.head.bias)
    with pytest.raises(ValueError, match="pass that layer as head="):
        find_head(model, torch.zeros(5, 4))


def test_a_head_that_cannot_be_rewritten_alone_is_refused():
    model = TwoHeads()
    with pytest.raises(ValueError, match="a layer of the model"):
        check_head(model, nn.Linear(4, 2))
    with pytest.raises(TypeError, match="got TwoHeads"):
        check_head(model, model)
    model.auxiliary.weight = model.head.weight
    with pytest.raises(ValueError, match="shares a parameter with 'auxiliary'"):
        check_head(model, model.head)
    normalized = nn.utils.parametrizations.weight_norm(nn.Linear(4, 2))
    with pytest.raises(TypeError, match="parametrization"):
        check_head(normalized, normalized)


def test_a_head_must_see_each_sample_once():
    head = nn.Linear(4, 4)
    with pytest.raises(ValueError, match="2 times"):
        head_features(nn.Sequential(head, head), head, torch.ones(5, 4))
    with pytest.raises(ValueError, match="prediction per token"):
        head_features(head, head, torch.ones(5, 3, 4))
