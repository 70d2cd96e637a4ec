"""The raw audiovisual model: grey pictures and two microphones, no detector, no calibration.

After Hospedales, Cartwright and Vijayakumar (IJCAI 2007), Section 3. The location is a column
of the picture, and the streams are the video and then, if there is any, the audio.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.speakers.raw.picture import PictureModel
from dswtorch.speakers.raw.sound import SoundModel
from dswtorch.structure.chain import Evidence, Posterior, smoothed
from dswtorch.structure.dynamics import Dynamics, Mode
from dswtorch.structure.em import MIN_STEPS, Fit, expectation_maximisation
from dswtorch.structure.grid import Grid

MARGIN = 0.25  # of the picture's width on each side, where the source can be heard but not seen
OUT_OF_SIGHT = -1e30  # log 0, but finite, because the chain multiplies it by zeros


@dataclass(frozen=True)
class AudioVisualModel:
    """Methods take uint8 `pictures` (T, H, W) and `sound` (T, 2, N), or None for no sound."""

    picture: PictureModel
    sound: SoundModel | None
    dynamics: Dynamics

    @classmethod
    def initial(cls, pictures: Tensor, sound: Tensor | None, max_delay: int = 32) -> Self:
        """A start for EM. `max_delay` bounds the delay between the microphones, in samples."""
        _check(pictures, sound)
        if len(pictures) < MIN_STEPS:
            raise InputError(
                f"{len(pictures)} frames are too short to learn from; it takes {MIN_STEPS}"
            )
        picture = PictureModel.initial(pictures)
        heard = None if sound is None else SoundModel.initial(sound, max_delay)
        width, streams = pictures.shape[-1], 1 if sound is None else 2
        cells = width + 2 * int(MARGIN * width)
        return cls(picture, heard, Dynamics.initial(cells, streams, width / 60, picture.room))

    @property
    def grid(self) -> Grid:
        """Cell centres are the picture's columns, continued on both sides."""
        return Grid(-self._margin - 0.5, self.dynamics.cells, self.dynamics.cells)

    def delay(self, columns: Tensor) -> Tensor:
        """The learned delay of the second microphone, in samples, for a source at `columns`."""
        if self.sound is None:
            raise InputError("the model was learned without sound, so it knows no delay")
        return self.sound.line[0] + self.sound.line[1] * (columns + self._margin)

    def infer(self, pictures: Tensor, sound: Tensor | None, mode: Mode) -> Posterior:
        """The posterior over `grid` and the streams, with no batch axis."""
        posterior = self.dynamics.infer(self._evidence(pictures, sound), mode)
        return Posterior(*(part[0] for part in posterior))

    def fit(
        self, pictures: Tensor, sound: Tensor | None, passes: int = 50, tolerance: float = 1e-4
    ) -> Fit[Self]:
        """EM from this model, until a pass gains less than `tolerance` a pixel or sample."""
        return expectation_maximisation(
            self, lambda model: model._improve(pictures, sound), passes, tolerance
        )

    def _improve(self, pictures: Tensor, sound: Tensor | None) -> tuple[Self, float]:
        evidence = self._evidence(pictures, sound)
        posterior, counts = smoothed(evidence, self.dynamics.motion, self.dynamics.switching)
        observed_at, heard, numbers = posterior.observed_at[0], None, pictures.numel()
        if self.sound is not None and sound is not None:
            heard, numbers = self.sound.refit(sound, observed_at[:, 1]), numbers + sound.numel()
        model = type(self)(
            self.picture.refit(pictures, observed_at[:, 0, self._margin : -self._margin]),
            heard,
            self.dynamics.refit(counts.moves, counts.switches.sum((0, 1))),
        )
        return model, float(posterior.log_likelihood) / numbers

    def _evidence(self, pictures: Tensor, sound: Tensor | None) -> Evidence:
        _check(pictures, sound)
        if pictures.shape[1:] != self.picture.room.shape or (sound is None) != (self.sound is None):
            raise InputError(
                f"the model takes pictures of shape {tuple(self.picture.room.shape)}, "
                f"{'without' if self.sound is None else 'with'} sound"
            )
        visible, hidden = self.picture.evidence(pictures)
        visible = torch.nn.functional.pad(visible, (self._margin,) * 2, value=OUT_OF_SIGHT)
        streams = [(visible, hidden)]
        if self.sound is not None and sound is not None:
            streams.append(self.sound.evidence(sound, self.dynamics.cells))
        source, background = (torch.stack(parts, 1)[None] for parts in zip(*streams, strict=True))
        valid = torch.ones_like(hidden, dtype=torch.bool)[None]
        return Evidence(source, background, torch.zeros_like(background), valid)

    @property
    def _margin(self) -> int:
        return (self.dynamics.cells - self.picture.room.shape[-1]) // 2


def _check(pictures: Tensor, sound: Tensor | None) -> None:
    if pictures.dtype != torch.uint8 or pictures.ndim != 3 or pictures.shape[-1] < 16:
        raise InputError(
            "pictures: must be uint8 of shape (frames, height, width of 16 or more), not "
            f"{pictures.dtype} of shape {tuple(pictures.shape)}"
        )
    if sound is not None and (sound.ndim != 3 or sound.shape[:2] != (len(pictures), 2)):
        raise InputError(
            f"sound: must have shape ({len(pictures)} frames, 2 microphones, samples), not "
            f"{tuple(sound.shape)}"
        )
    if sound is not None and not sound.isfinite().all():
        raise InputError("sound: holds samples that are not finite")
