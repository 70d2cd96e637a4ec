"""Judging each microphone as the sound comes, so that a broken one gives no false direction."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from dswtorch.errors import InputWarning
from dswtorch.speakers.audio.placement import PlacementCheck
from dswtorch.speakers.geometry.rig import Rig, is_line
from dswtorch.speakers.media.sound import RATE

_CHUNK = 1024  # samples that share one verdict
_FRAME = 512
_FORGETTING = 0.97  # for each chunk: about two seconds are remembered
_NEIGHBOURS, _NEAR = 3, 0.5  # how many microphones each is compared with, and within what metres
_BINS = slice(3, 65)  # 90 to 2000 Hz, where neighbours hear much the same
_FREQUENCIES = np.fft.rfftfreq(_FRAME, 1 / RATE)[_BINS]
_VOICE = _FREQUENCIES >= 300  # the bins that give directions
_WINDOW = np.hanning(_FRAME).astype(np.float32)
_COPY = 1e-5  # the share of a channel's power that another leaves unexplained
_TWIN, _ROOM = 0.9, (0.05, 0.6)  # the coherence of a noisy copy, and of other pairs beside it
_COHERENT = 0.18  # the coherence at which the array is hearing one sound
_BROADLY = 0.05  # the same for the mean over all bins
_DEAF, _RECOVERED = 0.2, 0.3  # of the usual coherence
_BURST = 16  # how many times its usual share of the power a channel has in a noise of its own
_BASS, _TREBLE = _VOICE & (_FREQUENCIES < 500), _FREQUENCIES > 1200
_MUFFLED_DB = 15  # by which a channel has less treble for its bass than any neighbour
_CLIPPED = 0.1  # the share of a chunk's samples at full scale
_PATIENCE = 8  # chunks for which a fault lasts before it is named


class MicrophoneCheck:
    """Takes blocks (C, N) at 16 kHz, and returns them up to 64 ms later, fit for directions.

    A channel that is silent, deaf to what its neighbours hear, muffled, a copy, or in a burst of
    its own noise becomes zeros, and one of opposite polarity is turned over. If what remains cannot
    tell a direction, all are zeros. Clipping, and delays that do not fit the rig, are only named.
    Each fault is named in one warning. A verdict rests only on the sound so far.
    """

    def __init__(self, rig: Rig, name: str = "the sound") -> None:
        self._rig, self._name, count = rig, name, len(rig.microphones)
        distances = cdist(rig.microphones, rig.microphones)
        self._others = distances.argsort(axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
        apart = np.take_along_axis(distances, self._others, 1)
        self._apart, self._near = apart, apart < _NEAR
        # Under a fifth of a wavelength apart, two microphones are in phase for any direction.
        self._in_phase = apart[..., None] * _FREQUENCIES < 0.2 * rig.speed_of_sound
        self._cross = np.zeros((*apart.shape, len(_FREQUENCIES)), complex)
        self._weight, self._square = np.zeros((2, *self._cross.shape))
        self._gram = np.zeros((count, count))
        self._deaf, self._signs = np.zeros(count, bool), np.ones(count, np.float32)
        self._copied, self._twins = np.zeros((2, count), bool)
        self._usual_excess: np.ndarray | None = None
        self._burst_count, self._clip_count = np.zeros((2, count), int)
        self._power = np.zeros((count, len(_FREQUENCIES)))
        self._placement = PlacementCheck(rig)
        self._held = np.empty((count, 0), np.float32)
        self._lasted: dict[str, int] = {}
        self._named: set[str] = set()

    def __call__(self, block: Tensor) -> Tensor:
        held = np.concatenate([self._held, block.numpy()], axis=1)
        whole = held.shape[1] // _CHUNK * _CHUNK
        for start in range(0, whole, _CHUNK):
            chunk = held[:, start : start + _CHUNK]
            chunk *= self._judge(chunk)[:, None]
        self._held = held[:, whole:]
        return torch.from_numpy(held[:, :whole])

    def finish(self) -> Tensor:
        """The samples still held."""
        held, self._held = self._held, self._held[:, :0]
        if held.size:
            held = held * self._judge(np.pad(held, ((0, 0), (0, _CHUNK - held.shape[1]))))[:, None]
        return torch.from_numpy(held)

    def _judge(self, chunk: np.ndarray) -> np.ndarray:
        """The gains (C,) for `chunk` (C, N): 1, 0 or -1."""
        silent = np.ptp(chunk, axis=1) == 0
        if silent.all():
            return np.zeros(len(chunk), np.float32)
        self._compare(chunk, silent)
        copies = self._copied = self._copies(chunk) & ~silent
        usable = ~(silent | copies | self._deaf)
        twins, muffled = self._twins & usable, self._muffled(usable)
        # Two dry voices on either side of a pair pass for twins, so a doubt costs no direction.
        doubted = twins | muffled
        is_spared = doubted.any() and not self._tells_direction(usable & ~doubted)
        usable &= is_spared | ~doubted
        remedy = "needed, but may mislead" if is_spared else "left out"
        if self._clip_count.max() < _PATIENCE:  # then it stands, so that there is one warning
            self._clip_count += usable & _is_clipped(chunk)
        faults = [
            _named(twins, "nearly copies", remedy),
            _named(muffled, "muffled", remedy),
            _named(silent, "silent"),
            _named(self._deaf & ~silent, "unlike the others: noisy, broken or no microphone"),
            _named(usable & (self._signs < 0), "of opposite polarity", "turned over"),
            _named(copies, "copies of one another"),
        ]
        if copies.all() and _alike(self._gram).all():
            faults = ["every channel is the same, so the sound has no direction"]
        elif not usable.all() and not self._tells_direction(usable):
            faults.append("the microphones that remain cannot tell a direction, so none is given")
            usable[:] = False
        bursts = self._bursts(chunk, usable)
        self._burst_count += bursts
        faults.append(_named(self._burst_count >= _PATIENCE, "noisy at times", "left out then"))
        if self._clip_count.max() >= _PATIENCE:
            faults.append(_named(self._clip_count > 0, "clipped", "less exact; lower the gain"))
        usable &= ~bursts
        gains = self._signs * (usable & (not bursts.any() or self._tells_direction(usable)))
        if self._placement(chunk * gains[:, None]):
            faults.append(
                f"the delays between its channels fit no direction for {self._rig.source}, so the "
                "track may be wrong; check the order of the channels, and the microphones' places"
            )
        self._warn([fault for fault in faults if fault])
        return gains

    def _muffled(self, usable: np.ndarray) -> np.ndarray:
        """(C,): the channels that lack their neighbours' treble. A cover delays the sound too."""
        levels = 10 * np.log10(self._power.clip(1e-30))
        tilt = levels[:, _TREBLE].mean(axis=1) - levels[:, _BASS].mean(axis=1)
        compared = self._near & usable[self._others] & usable[:, None]
        dullest = np.where(compared, tilt[self._others], np.inf).min(axis=1)
        return (compared.sum(axis=1) >= 2) & (tilt < dullest - _MUFFLED_DB)

    def _bursts(self, chunk: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """(C,): the channels that are suddenly far louder than any neighbour: a crackle, a rub."""
        power = np.log(np.diff(chunk).var(axis=1, dtype=float).clip(1e-30))
        compared = self._near & usable[self._others] & usable[:, None]
        apart = power[:, None] - power[self._others]
        if self._usual_excess is None:
            self._usual_excess = apart.copy()
        excess = apart - self._usual_excess
        # By small steps, so that it follows the median: the gains, and not the bursts.
        self._usual_excess += np.where(compared, excess.clip(-0.2, 0.2), excess)
        least = np.where(compared, np.minimum(excess, apart), np.inf).min(axis=1)
        return (compared.sum(axis=1) >= 2) & (least > np.log(_BURST))

    def _compare(self, chunk: np.ndarray, silent: np.ndarray) -> None:
        """Update which channels are deaf or turned over, whenever the others hear one sound."""
        frames = chunk.reshape(len(chunk), -1, _FRAME)
        spectra = np.fft.rfft((frames - frames.mean(-1, keepdims=True)) * _WINDOW)
        sizes = np.abs(spectra[..., _BINS])
        phases = spectra[..., _BINS] / sizes.clip(1e-20)
        self._power = _FORGETTING * self._power + np.square(sizes, dtype=float).sum(axis=1)
        # Loud moments count most, by the median so that no one channel decides which they are.
        level = np.median(sizes[~silent], axis=0)
        level = level * (level > 1e-3 * np.abs(spectra).max(axis=-1).min(axis=0)[:, None])
        weight = level * (~silent[:, None] & ~silent[self._others])[..., None, None]
        cross = phases[:, None] * phases[self._others].conj()
        self._cross = _FORGETTING * self._cross + (weight * cross).sum(-2)
        self._weight = _FORGETTING * self._weight + weight.sum(-2)
        self._square = _FORGETTING**2 * self._square + np.square(weight).sum(-2)
        # Products of a frame with itself are taken out, so chance gives 0 however few there are.
        agreed, possible = (
            np.abs(part) ** 2 - self._square for part in (self._cross, self._weight)
        )
        compared = self._near & (possible.sum(-1) > 4 * self._square.sum(-1))
        bins = (agreed / possible.clip(1e-30)).clip(-1, 1)[..., _VOICE]
        self._find_twins(bins.mean(-1), compared)
        judged = compared.any(axis=1) & ~(silent | self._copied | self._twins)
        if judged.sum() < 2:
            return
        bins *= compared[..., None]
        chance = np.median((self._square / possible.clip(1e-30))[judged][..., _VOICE])
        if _middle(bins.mean(-1).max(axis=1)[judged]) < _BROADLY + chance / 2:
            return  # the bins chosen below would be those that agree by luck
        # Bin by bin, wherever the others agree: hiss can drown all but the bass of a voice.
        telling = _middle(bins.max(axis=1)[judged]).clip(1e-6) ** 2
        coherence = np.where(compared, bins @ telling / telling.sum(), -np.inf)
        best = coherence.max(axis=1)[judged]
        if (usual := _middle(best)) < _COHERENT:
            return
        # In an echoing room, one that stands farther from its neighbours shares less with them.
        nearest = self._apart[judged, 0].clip(1e-6)
        expected = usual * (_middle(nearest) / nearest).clip(max=1) ** 3
        self._deaf[judged] = best < expected * np.where(self._deaf[judged], _RECOVERED, _DEAF)
        along, total = (
            (part * self._in_phase).sum(-1) for part in (self._cross.real, self._weight)
        )
        sure = (np.abs(along) > 0.5 * total) & (self._in_phase.sum(-1) >= 3)
        votes = np.sign(along) * (sure & (coherence > _COHERENT))
        if (votes * self._signs[:, None] * self._signs[self._others] < 0).any():
            self._settle_signs(votes)

    def _find_twins(self, coherence: np.ndarray, compared: np.ndarray) -> None:
        """Note copies with some noise: in step at every pitch, in a room that parts like pairs."""
        in_step = (self._cross.real / self._weight.clip(1e-30))[..., _VOICE].mean(-1)
        alike = compared & (np.abs(in_step) > _TWIN)
        twins = self._twins & alike.any(axis=1)
        if 0 < alike.sum() <= 2:  # one pair, from either end
            peers = compared & ~alike & (self._apart < 1.5 * self._apart[alike].min())
            if _ROOM[0] < coherence[peers].max(initial=0) < _ROOM[1]:
                twins[alike.any(axis=1)] = twins[self._others[alike]] = True
        if (twins & ~self._twins).any():  # beside them, every other seemed deaf
            self._deaf[:] = False
        self._twins = twins

    def _settle_signs(self, votes: np.ndarray) -> None:
        """Turn over, worst first, each channel that most of its neighbours (C, K) oppose."""
        for _ in votes:
            support = (votes * self._signs[:, None] * self._signs[self._others]).sum(axis=1)
            if support.min() >= 0:
                break
            self._signs[support.argmin()] *= -1
        self._signs *= -1 if self._signs.sum() < 0 else 1

    def _copies(self, chunk: np.ndarray) -> np.ndarray:
        """(C,): the channels that another repeats at any volume. Which is real cannot be known."""
        changes = np.diff(chunk).astype(float)  # real microphones differ most in the treble
        # Each chunk counts alike, since a pause sets real microphones apart by their own noise.
        changes /= np.linalg.norm(changes, axis=1, keepdims=True).clip(1e-30)
        self._gram = 0.7 * self._gram + changes @ changes.T
        alike = _alike(self._gram)
        copies = alike.sum(axis=1) > 1
        return copies & (alike.all() or not (copies.any() and self._is_plane_wave()))

    def _is_plane_wave(self) -> bool:
        """Whether the array hears a noiseless wave, which reaches some microphones at once."""
        steps = self._cross[..., 1:] * self._cross[..., :-1].conj()
        paths = np.angle(steps.sum(-1)).ravel() * _FRAME / RATE / (2 * np.pi)
        paths *= self._rig.speed_of_sound
        places = self._rig.microphones
        baselines = (places[:, None] - places[self._others]).reshape(-1, 3)
        towards = np.linalg.lstsq(baselines, paths, rcond=1e-3)[0]
        misfit = np.linalg.norm(baselines @ towards - paths) / np.linalg.norm(baselines)
        pure = np.abs(self._cross).sum() > 0.99 * self._weight.sum()
        return bool(pure and misfit < 0.03 and abs(np.linalg.norm(towards) - 1) < 0.1)

    def _tells_direction(self, usable: np.ndarray) -> bool:
        """A line that is left of a wider array would confuse a direction with its mirror image."""
        places = self._rig.microphones
        return usable.sum() >= 2 and (is_line(places) or not is_line(places[usable]))

    def _warn(self, faults: list[str]) -> None:
        self._lasted = {fault: self._lasted.get(fault, 0) + 1 for fault in faults}
        for fault, count in self._lasted.items():
            if count >= _PATIENCE and fault not in self._named:
                self._named.add(fault)
                warnings.warn(f"{self._name}: {fault}", InputWarning, stacklevel=2)


def judged(blocks: Iterable[Tensor], rig: Rig, name: str = "the sound") -> Iterator[Tensor]:
    """`blocks` (C, N) after a `MicrophoneCheck`."""
    check = MicrophoneCheck(rig, name)
    yield from map(check, blocks)
    yield check.finish()


def _alike(gram: np.ndarray) -> np.ndarray:
    """(C, C): the pairs of channels that differ only in volume, by their products (C, C)."""
    return np.square(gram) > (1 - _COPY) * np.outer(np.diag(gram), np.diag(gram))


def _is_clipped(chunk: np.ndarray) -> np.ndarray:
    """(C,): whether each channel of `chunk` (C, N) rests on the ends of a full scale."""
    low, high = chunk.min(axis=1, keepdims=True), chunk.max(axis=1, keepdims=True)
    return (((chunk == low) | (chunk == high)).mean(axis=1) > _CLIPPED) & ((high - low)[:, 0] > 1)


def _middle(values: np.ndarray) -> np.ndarray:
    """The upper median along the first axis, so that half the channels may be broken."""
    return np.sort(values, axis=0)[len(values) // 2]


def _named(channels: np.ndarray, fault: str, remedy: str = "left out") -> str:
    numbers = [str(index + 1) for index in np.flatnonzero(channels)]
    if len(numbers) == 1:
        return f"channel {numbers[0]} is {fault}, and is {remedy}"
    return f"channels {', '.join(numbers)} are {fault}, and are {remedy}" if numbers else ""
