"""A synthetic voice: vowels and hisses with the rhythm and spectrum of speech, but no words."""

import numpy as np
from scipy.signal import lfilter
from scipy.signal.windows import tukey

from dswtorch.speakers.media.sound import RATE

_VOWEL_FORMANTS = np.array(
    [[300, 2250, 3000], [500, 1850, 2550], [720, 1150, 2450], [550, 850, 2400], [330, 900, 2250]]
)


def babble(duration: float, rng: np.random.Generator) -> np.ndarray:
    """`duration` seconds (N,) at 16 kHz of one made-up speaker, without long pauses."""
    pitch = rng.uniform(90, 230)
    tract = 0.95 + (pitch - 90) / 700  # higher voices come from shorter throats
    parts, length = [], 0
    while length < duration * RATE:
        word = []
        for _ in range(rng.integers(1, 4)):
            if rng.random() < 0.5:
                word.append(_hiss(rng))
            word.append(_vowel(pitch, tract, rng))
        word.append(np.zeros(int(rng.uniform(0.02, 0.15) * RATE)))
        parts.append(np.concatenate(word) * 10 ** (rng.normal(0, 3) / 20))
        length += len(parts[-1])
    return np.concatenate(parts)[: round(duration * RATE)]


def _vowel(pitch: float, tract: float, rng: np.random.Generator) -> np.ndarray:
    length = int(rng.uniform(0.09, 0.25) * RATE)
    first, last = pitch * rng.uniform(0.85, 1.2, 2)
    cycles = np.cumsum(np.linspace(first, last, length)) / RATE
    pulses = np.diff(np.floor(cycles), prepend=0)
    sound = lfilter([1], [1, -0.6], pulses + rng.normal(0, 0.01, length))
    for formant in [*rng.choice(_VOWEL_FORMANTS) * rng.uniform(0.92, 1.08, 3), 3500, 4500]:
        sound = _resonate(sound, formant * tract, 70 + formant / 20)
    return sound / sound.std() * tukey(length, 0.5)


def _hiss(rng: np.random.Generator) -> np.ndarray:
    length = int(rng.uniform(0.03, 0.11) * RATE)
    sound = _resonate(rng.normal(size=length), rng.uniform(2000, 6000), 1500)
    return sound / sound.std() * tukey(length, 0.6) * rng.uniform(0.05, 0.3)


def _resonate(sound: np.ndarray, frequency: float, bandwidth: float) -> np.ndarray:
    radius = np.exp(-np.pi * bandwidth / RATE)
    return lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * frequency / RATE), radius**2], sound)
