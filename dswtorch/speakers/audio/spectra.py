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


class Spectra:
    """Consecutive blocks of samples (C, N) to the frames (T, C, F) that each completes.

    Frame k is centred on sample k·HOP + FFT_SIZE/2.
    """

    def __init__(self) -> None:
        self._transform = Spectrogram(FFT_SIZE, hop_length=HOP, power=None, center=False)
        self._held: Tensor | None = None

    def __call__(self, block: Tensor) -> Tensor | None:
        held = self._held = block if self._held is None else torch.cat([self._held, block], dim=1)
        if held.shape[1] < FFT_SIZE:
            return None
        frames = self._transform(held).permute(2, 0, 1)
        self._held = held[:, len(frames) * HOP :]
        return frames


def spectra(blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Blocks of samples (C, N) to blocks of frames (T, C, F), with no seam between them."""
    return (frames for frames in map(Spectra(), blocks) if frames is not None)
