"""CIFAR-100's photographs and their ResNet-18 features. The project does not ship them.

They were collected and labelled by Alex Krizhevsky, Vinod Nair and Geoffrey Hinton (2009).
"""

import io

import numpy as np
import pandas as pd
import torch
from PIL import Image

from benchmarks import fashion
from benchmarks.feature_cache import cached, data_file


def photographs() -> tuple[torch.Tensor, np.ndarray, np.ndarray]:
    """The images in [0, 1], with each one's coarse class and fine class. There are 200 of each of 95 fine classes."""
    rows = pd.read_parquet(data_file("cifar100", "cifar100-19000.parquet"))
    pixels = np.stack([np.asarray(Image.open(io.BytesIO(jpeg)).convert("RGB")) for jpeg in rows.jpeg])
    return torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255, rows.coarse.to_numpy(str), rows.fine.to_numpy(str)


def resnet_features() -> tuple[torch.Tensor, np.ndarray, np.ndarray]:
    """Each photograph's 512 features, its coarse class and its fine class."""
    images, coarse, fine = photographs()
    name = f"cifar100-{fashion.BACKBONE}-{fashion.RESOLUTION}px-{len(images)}"
    return cached(name, lambda: fashion.embed(fashion.pretrained(), images)), coarse, fine
