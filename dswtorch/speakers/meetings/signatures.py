"""Cheap signatures of a voice and of a person's looks, to know somebody again.

A signature is a sum over time, so that those of one person add up. Each part begins with the
seconds that it rests on.
"""

import numpy as np
from scipy import fft

from dswtorch.speakers.media.sound import RATE

FRAME = 1024  # samples from which a voice is judged
_PITCHES = np.linspace(np.log2(70), np.log2(400), 24)  # octaves
_VOICED = 0.25  # the least periodicity
_FREQUENCIES = fft.rfftfreq(2 * FRAME, 1 / RATE)
_MELS = 700 * np.expm1(np.linspace(np.log1p(150 / 700), np.log1p(6500 / 700), 24))  # hertz
_BANDS = np.array([np.interp(_FREQUENCIES, _MELS, row, 0, 0) for row in np.eye(len(_MELS))])
_CEPSTRA = 12
_LEVELS = 4  # of each colour
_CELLS = (-1.1, -0.55, 0.2, 0.6, 1.5)  # hair, face, and after the neck the chest, from the mouth
_ACROSS = np.linspace(-0.4, 0.4, 12)  # these two in face heights

VOICE = slice(0, 1 + len(_PITCHES) + _CEPSTRA)
LOOKS = slice(VOICE.stop, VOICE.stop + 1 + 3 * _LEVELS**3)
SIZE = LOOKS.stop


def timbre(frames: np.ndarray) -> np.ndarray:
    """The pitch and the spectrum's shape (N, Z) of samples (N, FRAME); 0 where none is voiced."""
    power = np.abs(fft.rfft(frames * np.hanning(FRAME), 2 * FRAME)) ** 2 + 1e-20
    # Compressing the spectrum keeps one formant from passing for the pitch.
    echo = fft.irfft(power**0.33 * ((_FREQUENCIES > 60) & (_FREQUENCIES < 1500)))
    lags = np.arange(int(RATE / 2 ** _PITCHES[-1]), int(RATE / 2 ** _PITCHES[0]))
    echo = echo[:, lags] / echo[:, :1]
    pitch = np.log2(RATE / lags[echo.argmax(1)])
    pitches = np.exp(-(((pitch[:, None] - _PITCHES) / 0.12) ** 2) / 2)
    cepstra = fft.dct(np.log(power @ _BANDS.T), norm="ortho")[:, 1 : 1 + _CEPSTRA]
    parts = np.ones(len(frames)), pitches / pitches.sum(1, keepdims=True), cepstra
    return (np.column_stack(parts) * (echo.max(1, keepdims=True) > _VOICED)).astype(np.float32)


def looks(picture: np.ndarray, mouths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The colours (N, Z) of the people with `mouths` (N, 2) and faces `heights` (N,) high."""
    picture = np.broadcast_to(np.atleast_3d(picture), (*picture.shape[:2], 3))
    down = np.linspace(np.take(_CELLS, [0, 1, 3]), np.take(_CELLS, [1, 2, 4]), 10).T
    rows = (mouths[:, 1, None, None] + heights[:, None, None] * down).astype(int)
    columns = (mouths[:, :1] + heights[:, None] * _ACROSS).astype(int)
    rows, columns = rows.clip(0, picture.shape[0] - 1), columns.clip(0, picture.shape[1] - 1)
    colours = picture[rows[..., None], columns[:, None, None]] / 255 * (_LEVELS - 1)
    # Each colour is shared between its nearest levels, so that a little more light matters little.
    near = np.maximum(1 - np.abs(colours[..., None] - np.arange(_LEVELS)), 0)
    red, green, blue = np.moveaxis(near, -2, 0)
    counts = np.einsum("ncyxr,ncyxg,ncyxb->ncrgb", red, green, blue)
    counts = counts.reshape(len(mouths), 3 * _LEVELS**3) / (down.size * len(_ACROSS))
    return np.c_[np.ones(len(mouths)), counts].astype(np.float32)


def likeness(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The log-likelihood ratios (N,) that `later` (Z,) is the person of each of `earlier` (N, Z).

    They are rough fits to how GRID's, LibriVox's and AV16.3's people differ from themselves and
    from each other. A part that either side lacks says nothing.
    """
    seconds, first, second = _means(earlier[:, VOICE], later[VOICE])
    pitches = len(_PITCHES)
    by_pitch = 2.2 - 11 * _unlikeness(first[:, :pitches], second[:pitches])
    apart = np.linalg.norm(first[:, pitches:] - second[pitches:], axis=1)
    by_spectrum = 0.7 * (np.sqrt(12 + 9 / seconds) - apart)
    by_voice = np.maximum(by_pitch, -3.5) + by_spectrum.clip(-1.5, 1.5)
    # A short sample is more often unlike its speaker than like somebody else.
    by_voice *= seconds / (seconds + np.where(by_voice > 0, 0.2, 1.0))

    seconds, first, second = _means(earlier[:, LOOKS], later[LOOKS])
    by_looks = (-1.3 * np.log(_unlikeness(first, second) / 0.05 + 0.05)).clip(-3.5, 3.5)
    return by_voice + by_looks * seconds / (seconds + 0.05)


def _means(earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The seconds (N,) that a comparison rests on, and both sides' means."""
    first, second = earlier[:, :1] + 1e-9, later[0] + 1e-9
    return 2 / (1 / first[:, 0] + 1 / second), earlier[:, 1:] / first, later[1:] / second


def _unlikeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One less the Bhattacharyya coefficient of histograms (N, B) and (B,)."""
    return np.maximum(1 - np.sqrt(first) @ np.sqrt(second), 0)
