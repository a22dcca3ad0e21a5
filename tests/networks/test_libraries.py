"""Models and outputs of other libraries are read as those libraries mean them."""

import pytest
import torch
from torch import nn

from torch_ct import evaluate, extract_features, refit_head

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore:the tiny groups")
SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
RANDOM = torch.Generator().manual_seed(0)
TOKENS, SCORES, GROUPS = (
    torch.randint(1, 20, (12, 5), generator=RANDOM),
    torch.rand(12, 3, generator=RANDOM),
    torch.arange(12) % 2,
)


@pytest.mark.parametrize(
    ("task", "outputs", "problem_type", "labels"),
    [
        ("Sequence", 1, "regression", SCORES[:, 0]),
        ("Sequence", 1, None, SCORES[:, 0]),
        ("Sequence", 3, "regression", SCORES),
        ("Sequence", 3, "multi_label_classification", SCORES.round()),
        ("Sequence", 3, None, SCORES.round()),
        ("Sequence", 3, None, SCORES.argmax(1)),
        ("Token", 3, None, (TOKENS % 3).masked_fill(TOKENS > 15, -100)),
    ],
)
def test_the_certificate_is_about_the_loss_that_the_model_computes(task, outputs, problem_type, labels):
    config = transformers.BertConfig(vocab_size=20, **SIZES, num_labels=outputs, problem_type=problem_type)
    model = getattr(transformers, f"BertFor{task}Classification")(config).eval()
    fit = refit_head(model, [{"input_ids": TOKENS, "labels": labels, "group": GROUPS}], 0.01)
    own = [model(TOKENS[group::2].contiguous(), labels=labels[group::2].contiguous()).loss.item() for group in (0, 1)]
    assert list(fit.certificate.losses.values()) == pytest.approx(own, abs=1e-5)


def test_clips_embeddings_are_features_and_its_projection_is_no_head():
    config = transformers.CLIPVisionConfig(**SIZES, image_size=4, patch_size=2, projection_dim=6)
    model, images = transformers.CLIPVisionModelWithProjection(config).eval(), torch.randn(12, 3, 4, 4)
    torch.testing.assert_close(extract_features(model, [(images, GROUPS, GROUPS)])[0], model(images).image_embeds)
    with pytest.raises(ValueError, match="as head="):
        refit_head(model, [(images, GROUPS, GROUPS)])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_sentence_transformer_gets_its_dict_whole():
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.models import Pooling

    model, tokens = library.SentenceTransformer(modules=[Pooling(3)], device="cpu"), torch.randn(12, 4, 3)
    batch = {"token_embeddings": tokens, "attention_mask": torch.ones(12, 4), "label": GROUPS, "group": GROUPS}
    torch.testing.assert_close(extract_features(model, [batch])[0], tokens.mean(1))
    assert "sentence_embedding" not in batch


def test_a_backbones_problem_type_says_nothing_of_the_users_own_head():
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.bert = transformers.BertModel(
                transformers.BertConfig(vocab_size=20, **SIZES, problem_type="regression")
            )
            self.head = nn.Linear(8, 2)

        def forward(self, tokens):
            return self.head(self.bert(tokens).pooler_output)

    assert refit_head(Classifier(), [(TOKENS, GROUPS, GROUPS)], 0.1).certificate.settings["loss"] == "cross_entropy"


def test_a_segmenters_logits_are_resized_and_its_void_label_is_left_out():
    blocks = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [4], "patch_sizes": [3], "strides": [2]}
    config = transformers.SegformerConfig(
        num_encoder_blocks=1, num_attention_heads=[1], decoder_hidden_size=4, num_labels=3, **blocks
    )
    model = transformers.SegformerForSemanticSegmentation(config).eval()
    images = torch.randn(12, 3, 6, 8, generator=RANDOM)
    masks = images.argmax(1).masked_fill(images[:, 0] < -1, 255)
    loader = [{"pixel_values": images, "labels": masks, "group": GROUPS}]
    fit = refit_head(model, loader, 0.01)
    own = pytest.approx([model(images[group::2], labels=masks[group::2]).loss.item() for group in (0, 1)], abs=1e-5)
    assert list(fit.certificate.losses.values()) == own
    assert [row.loss for row in evaluate(model, loader).values()] == own


def test_labels_that_are_text_follow_id2label():
    config = transformers.BertConfig(vocab_size=20, **SIZES, id2label={0: "yes", 1: "no"})
    model, codes = transformers.BertForSequenceClassification(config).eval(), (torch.arange(12) < 3).long()
    loader = [{"input_ids": TOKENS, "labels": [config.id2label[code] for code in codes.tolist()], "group": GROUPS}]
    assert refit_head(model, loader, 0.01).classes.tolist() == ["yes", "no"]
    assert evaluate(model, loader).accuracy == (model(TOKENS).logits.argmax(1) == codes).double().mean() > 0.5


def test_a_sentence_transformer_takes_sentences():
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.models import BoW

    model, sentences = library.SentenceTransformer(modules=[BoW(["cat", "dog"])], device="cpu"), ["cat", "dog cat"] * 6
    assert extract_features(model, [(sentences, GROUPS, GROUPS)])[0].tolist() == [[1, 0], [1, 1]] * 6
