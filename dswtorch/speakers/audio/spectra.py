"""Short-time spectra of a sound that arrives in blocks."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torchaudio.transforms import Spectrogram

from dswtorch.speakers.media.sound import RATE

FFT_SIZE = 512
HOP = 256
FREQUENCIES = torch.fft.rfftfreq(FFT_SIZE, 1 / RATE)  # (F,) hertz
SPEECH_BAND = (FREQUENCIES >= 300) & (FREQUENCIES <= 4000)  # (F,)


def spectra(blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Blocks of samples (C, N) to blocks of frames (T, C, F), with no seam between them.

    Frame k is centred on sample k·HOP + FFT_SIZE/2.
    """
    transform = Spectrogram(FFT_SIZE, hop_length=HOP, power=None, center=False)
    held = None
    for block in blocks:
        held = block if held is None else torch.cat([held, block], dim=1)
        if held.shape[1] >= FFT_SIZE:
            frames = transform(held).permute(2, 0, 1)
            yield frames
            held = held[:, len(frames) * HOP :]
