"""A small classifier with random weights from each family of torchvision, timm and Hugging Face."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

ROWS, CLASSES = 8, 3
Build = Callable[[], tuple[nn.Module, Any]]  # a model, and ROWS inputs for it

# The smallest member of each of timm's modules. A module that is missing here is represented by its first model.
TIMM = """
beit_base_patch16_224 lambda_resnet26t test_byobnet cait_xxs24_224 coat_tiny convit_tiny convmixer_768_32 test_convnext
cpubone_nano crossvit_tiny_240 csatv2 cs3darknet_s cspnext_tiny davit_tiny deepseek_vit_412m deit_tiny_patch16_224
densenet121 dla46x_c dpn48b edgenext_xx_small efficientformer_l1 efficientformerv2_s0 test_efficientnet efficientvim_m1
efficientvit_b0 efficientvit_m0 eva02_tiny_patch14_224 fasternet_t0 fastvit_t8 focalnet_tiny_srf gcvit_xxtiny
gemma4_vit_167m ghostnet_050 hardcorenas_a hgnetv2_b0 hiera_tiny_224 sam2_hiera_tiny hrnet_w18_small iformer_t
inception_next_atto inception_resnet_v2 inception_v3 inception_v4 lcnetv2_small levit_128s lowformer_b0 test_mambaout
maxvit_pico_rw_256 poolformerv2_s12 gmlp_ti16_224 lcnet_035 mobilenetv5_base mobilevit_xxs mvitv2_tiny
naflexvit_base_patch16_gap nasnetalarge nest_tiny nextvit_small test_nfnet pit_ti_224 pnasnet5large pvt_v2_b0
qwen3_vit_88m rdnet_tiny regnetx_002 repghostnet_050 repvit_m0_9 res2next50 resnest14d test_resnet resnetv2_18
rexnet_100 selecsls42 legacy_seresnet18 sequencer2d_s shvit_s1 skresnet18 starnet_s050 swiftformer_xs
swin_tiny_patch4_window7_224 swinv2_tiny_window8_256 swinv2_cr_tiny_224 tiny_vit_5m_224 tnt_s_patch16_224 tresnet_m
twins_svt_small vgg11 visformer_tiny test_vit vit_tiny_r_s16_p8_224 test_vit_relpos samvit_base_patch16_224
vitamin_small_224 volo_d1_224 ese_vovnet19b_slim_dw legacy_xception xception41 xcit_nano_12_p16_224
""".split()  # noqa: SIM905
# Even the smallest members of these families have about 100 million parameters or more, so they keep two blocks.
SHORTENED = ("beit", "deepseek_vit", "gemma4_vit", "naflexvit", "qwen3_vit", "vision_transformer_sam")
IMAGE_SIZES = (64, 96, 112)  # tried in turn, before the size that the model was made for

_WIDTHS = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
_TEXT = _WIDTHS | {"vocab_size": 32, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_DECODER = _TEXT | {"num_key_value_heads": 1, "head_dim": 8}
_PATCHES = _WIDTHS | {"image_size": 32, "patch_size": 8}
_STAGES = {"hidden_sizes": [8, 16], "depths": [1, 1]}
_BART = {f"{side}_{name}": 2 for side in ("encoder", "decoder") for name in ("layers", "attention_heads", "ffn_dim")}
HF_TEXT: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("albert", "bert", "deberta-v2", "distilbert", "electra", "gpt2", "mpnet"), _TEXT),
    "modernbert": _TEXT | {"cls_token_id": 1, "sep_token_id": 2},
    **dict.fromkeys(("bloom", "gpt_neox", "roberta"), _TEXT),
    **dict.fromkeys(("gemma2", "llama", "mixtral", "qwen3"), _DECODER),
    "bart": _TEXT | _BART,
    "t5": _TEXT | {"d_ff": 32, "decoder_start_token_id": 0},
}
HF_IMAGE: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("beit", "dinov2", "vit"), _PATCHES),
    "deit": _PATCHES | {"architectures": ["DeiTForImageClassificationWithTeacher"]},
    "convnext": _STAGES | {"num_stages": 2},
    "resnet": _STAGES | {"embedding_size": 8},
    "swin": {"image_size": 32, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 2], "window_size": 4},
}


def families(library: str) -> dict[str, tuple[str, Build]]:
    """The name of each family's member, and how to build it."""
    return {"torchvision": _torchvision, "timm": _timm, "transformers": _transformers}[library]()


def _torchvision() -> dict[str, tuple[str, Build]]:
    from torchvision import models

    def parameters(name: str) -> int:
        return next(iter(models.get_model_weights(name))).meta["num_params"]

    def create(name: str, size: int) -> nn.Module:
        options: dict[str, Any] = {"init_weights": False} if name in ("googlenet", "inception_v3") else {}
        sized = {"vit": {"image_size": size}}.get(name.split("_")[0], {})
        return models.get_model(name, num_classes=CLASSES, **options, **sized)

    def build(name: str) -> tuple[nn.Module, Any]:
        return _with_images(partial(create, name), (224,) if name.startswith("maxvit") else (*IMAGE_SIZES, 299))

    by_size = sorted(models.list_models(models), key=parameters, reverse=True)
    smallest = {models.get_model_builder(name).__module__.rpartition(".")[2]: name for name in by_size}
    return {family: (name, partial(build, name)) for family, name in sorted(smallest.items())}


def _timm() -> dict[str, tuple[str, Build]]:
    import timm

    def build(family: str, name: str) -> tuple[nn.Module, Any]:
        config = timm.get_pretrained_cfg(name)

        def create(size: int) -> nn.Module:
            options = {"img_size": size} if config.fixed_input_size and size in IMAGE_SIZES else {}
            return timm.create_model(
                name, num_classes=CLASSES, **options, **{"depth": 2} if family in SHORTENED else {}
            )

        return _with_images(create, (*IMAGE_SIZES, config.input_size[-1]))

    members = {family: timm.list_models(module=family) for family in timm.list_modules()}
    chosen = {family: next((name for name in names if name in TIMM), names[0]) for family, names in members.items()}
    return {family: (name, partial(build, family, name)) for family, name in chosen.items()}


def _transformers() -> dict[str, tuple[str, Build]]:
    import transformers

    def build(family: str) -> tuple[nn.Module, Any]:
        config = transformers.AutoConfig.for_model(family, num_labels=CLASSES, **(HF_TEXT | HF_IMAGE)[family])
        if family in HF_IMAGE:
            model = transformers.AutoModelForImageClassification.from_config(config)
            return model, {"pixel_values": torch.randn(ROWS, 3, 32, 32)}
        ends = 3 + torch.arange(ROWS)[:, None] % 4  # texts of several lengths, each with an end token and then padding
        tokens = torch.randint(3, 32, (ROWS, 7)).scatter(1, ends, 2) * (torch.arange(7) <= ends)
        model = transformers.AutoModelForSequenceClassification.from_config(config)
        return model, {"input_ids": tokens, "attention_mask": (tokens > 0).long()}

    return {family: (family, partial(build, family)) for family in HF_TEXT | HF_IMAGE}


def _with_images(create: Callable[[int], nn.Module], sizes: tuple[int, ...]) -> tuple[nn.Module, torch.Tensor]:
    """At the first size that the model takes. BatchNorm gets these images' statistics, or the features would vanish."""
    for size in sizes:
        try:
            model, images = create(size).eval(), torch.randn(ROWS, 3, size, size) + torch.randn(ROWS, 3, 1, 1)
            norms = [module for module in model.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
            for norm in norms:
                norm.train().momentum = 1.0
            with torch.no_grad():
                model(images if norms else images[:1])
            return model.eval(), images
        except (RuntimeError, AssertionError, TypeError, ValueError):
            if size == sizes[-1]:
                raise
    raise ValueError("there is no size to try")
