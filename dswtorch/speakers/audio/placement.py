"""Whether a sound's delays fit the rig. Swapped channels give a sharp peak in a wrong direction."""

from collections import deque

import numpy as np
from scipy.spatial.distance import pdist

from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.resampling import RATE

_LOOK = 4096  # samples in which the source is taken to stand still
_FRAME, _FINER = 512, 8  # delays are found to this part of a sample
_BINS = slice(10, 193)  # 300 to 6000 Hz
_WINDOW = np.hanning(_FRAME).astype(np.float32)
_MOST = 8  # microphones in one look
_COMPACT = 0.6  # metres across; a wider array does not hear plane waves
_SKEW = 0.002  # seconds by which a delay may exceed the possible, and still be found
_DETOUR = 1.3  # by which the way round a housing lengthens a delay
_CLEAR = 0.25  # the least height of the correlations' peaks
_CONSISTENT, _MISFIT = 0.1, 0.18  # of the array's radius
_FEWEST = 3  # clear looks that convict the rig
_REMEMBERED = 16  # clear looks; after so many, only every eighth look is taken


class PlacementCheck:
    """Finds each pair's delay with no regard to the rig, and then asks whether they fit it.

    Delays that add up around every triangle of microphones are those of one source. If no plane
    wave gives them, the channels are not where the rig says. A turn or a reflection of the whole
    array fits as well as the truth, and so does almost any order of three microphones.
    """

    def __init__(self, rig: Rig) -> None:
        self._places = rig.microphones / rig.speed_of_sound  # in seconds
        self._is_compact = pdist(rig.microphones).max() < _COMPACT
        self._held: list[np.ndarray] = []
        self._misfits: deque[bool] = deque(maxlen=_REMEMBERED)  # of the last clear looks
        self._turn = 0

    def __call__(self, chunk: np.ndarray) -> bool:
        """Take samples (C, N), zeros for a channel that is left out. True once the rig is wrong."""
        is_wrong = sum(self._misfits) >= max(_FEWEST, len(self._misfits) / 2)
        if is_wrong or not self._is_compact:
            return is_wrong
        self._held.append(chunk)
        if len(self._held) * chunk.shape[1] >= _LOOK:
            held, self._held, self._turn = np.stack(self._held, 1), [], self._turn + 1
            live = np.flatnonzero(np.all(held.any(axis=2), axis=1))
            if len(live) >= 2 and (len(self._misfits) < _REMEMBERED or self._turn % 8 == 0):
                # Of a large array, another part each time.
                chosen = np.random.default_rng(self._turn).permutation(live)[:_MOST]
                self._look(held[chosen].reshape(len(chosen), -1), self._places[chosen])
        return False

    def _look(self, samples: np.ndarray, places: np.ndarray) -> None:
        places = places - places.mean(axis=0)
        radius = np.sqrt(np.square(places).sum(axis=1).mean())
        delays, height = _delays(samples, pdist(places).max() + _SKEW)
        arrivals = delays.mean(axis=1)
        if (
            height < _CLEAR
            or np.std(delays - (arrivals[:, None] - arrivals)) > _CONSISTENT * radius
        ):
            return
        towards = np.linalg.lstsq(places, arrivals, rcond=0.05)[0]
        towards /= max(np.linalg.norm(towards) / _DETOUR, 1)
        self._misfits.append(bool(np.std(arrivals - places @ towards) > _MISFIT * radius))


def _delays(samples: np.ndarray, longest: float) -> tuple[np.ndarray, float]:
    """GCC-PHAT's seconds (C, C) between channels (C, N), and the mean height of its peaks."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, _FRAME, axis=1)[:, :: _FRAME // 2]
    spectra = np.fft.rfft(frames * _WINDOW)[..., _BINS]
    sizes = np.abs(spectra).clip(1e-20)
    level = np.median(sizes, axis=0)
    onset = (1 - 2 * level[:-1] / level[1:]).clip(0.01) ** 2  # direct sound comes first
    phases = (spectra / sizes)[:, 1:]
    first, second = np.triu_indices(len(samples), 1)
    cross = np.zeros((len(first), _BINS.stop), np.complex64)
    cross[:, _BINS] = (onset * phases[first] * phases[second].conj()).sum(axis=1) / onset.sum()
    size = _FRAME * _FINER
    lags = np.arange(-(most := round(longest * RATE * _FINER)), most + 1)
    curves = np.fft.irfft(cross, size)[:, lags] * size / 2
    delays = np.zeros((len(samples), len(samples)))
    delays[first, second] = lags[curves.argmax(axis=1)] / (RATE * _FINER)
    return delays - delays.T, float(curves.max(axis=1).mean())
