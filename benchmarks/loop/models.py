"""The networks that the benchmark trains. Each takes one tensor and ends in an `nn.Linear`."""

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks import fashion, sentences


def cnn(channels: int, classes: int) -> nn.Module:
    """Two convolutions and a hidden layer, for images of 28 × 28."""

    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]

    layers = *block(channels, 16), *block(16, 32), nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(64, classes)).to(memory_format=torch.channels_last)


def mlp(columns: int, classes: int) -> nn.Module:
    layers = nn.Linear(columns, 128), nn.ReLU(), nn.Dropout(0.1), nn.Linear(128, 64), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(64, classes))


class ResNet(nn.Module):
    """A pretrained ResNet-18 under a new head. It takes images in [0, 1]."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.backbone, self.head = fashion.pretrained(), nn.Linear(512, classes)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.head(self.backbone(fashion.prepared(self.backbone, images, fashion.RESOLUTION)))


class Encoder(nn.Module):
    """A pretrained MiniLM, mean-pooled under a new head. Its embeddings are frozen."""

    def __init__(self, classes: int) -> None:
        from transformers import AutoModel

        super().__init__()
        self.backbone = AutoModel.from_pretrained(f"sentence-transformers/{sentences.ENGLISH}", add_pooling_layer=False)
        self.backbone.embeddings.requires_grad_(False)
        self.head = nn.Linear(self.backbone.config.hidden_size, classes)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        mask = tokens != self.backbone.config.pad_token_id
        states = self.backbone(input_ids=tokens, attention_mask=mask).last_hidden_state
        pooled = (states * mask[..., None]).sum(1)
        return self.head(F.normalize(pooled) * pooled.shape[1] ** 0.5)
