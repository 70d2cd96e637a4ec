"""The two ways in which the paper spoils a recording: white noise, and a turned picture."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.sound import Sound


def with_noise(sound: Sound, snr_db: float, seed: int = 0) -> Iterator[Tensor]:
    """Blocks (C, N) with white noise `snr_db` below the mean power of the whole sound."""
    totals = [(block.double().square().sum().item(), block.numel()) for block in sound.blocks()]
    energy, count = np.sum(totals, axis=0)
    level = math.sqrt(energy / count) * 10 ** (-snr_db / 20)
    generator = torch.Generator().manual_seed(seed)
    for block in sound.blocks():
        yield block + level * torch.randn(block.shape, generator=generator)


def turned(frames: Iterable[Frame], angle: float) -> Iterator[Frame]:
    """`frames` turned counter-clockwise about their middle by `angle` radians."""
    # Importing torchvision takes longer than tracking a short recording.
    from torchvision.transforms.v2 import InterpolationMode, functional

    for time, picture in frames:
        image = functional.to_image(picture)
        image = functional.rotate(image, math.degrees(angle), InterpolationMode.BILINEAR)
        yield Frame(time, np.ascontiguousarray(image.permute(1, 2, 0)).reshape(picture.shape))
