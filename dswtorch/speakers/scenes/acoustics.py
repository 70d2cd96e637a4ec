"""What the microphones of a scene hear.

The direct sound and the early echoes follow each talker, by pyroomacoustics' image sources.
Late reverberation hardly depends on where a talker is, so it is one diffuse tail for the whole
path. That takes a hundredth of the time of image sources alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyroomacoustics as pra
from scipy.signal import fftconvolve, lfilter, oaconvolve

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.scenes.scene import Room, Scene, within

_ORDER = 3  # of the image sources
_STEP = RATE // 12  # samples between the places at which a moving talker's echoes are computed
_PEAK = 0.5


def render_sound(scene: Scene) -> np.ndarray:
    """The recording (C, N), float32 at 16 kHz."""
    rng = np.random.default_rng(scene.seed)
    length = round(scene.duration * RATE)
    knots = np.arange(0, length + _STEP, _STEP) / RATE
    sound = np.zeros((len(scene.rig.microphones), length))
    for talker in scene.talkers:
        sound += _propagate(talker.dry(scene.duration), talker.position(knots), scene, rng)
    power = np.square(sound).mean(axis=0)
    speech_level = np.sqrt(power[power >= 0.01 * power.mean()].mean()) or 1.0
    for noise in scene.noises:
        hiss = lfilter([0.6], [1, -0.8], rng.normal(size=length)) * 10 ** (noise.level_db / 20)
        hiss *= within(np.arange(length) / RATE, noise.sounds)
        sound += _propagate(hiss, np.tile(noise.position, (len(knots), 1)), scene, rng)
    sound += rng.normal(size=sound.shape) * speech_level * 10 ** (-scene.snr_db / 20)
    return (sound * _PEAK / max(np.abs(sound).max(), 1e-9)).astype(np.float32)


def _propagate(
    dry: np.ndarray, places: np.ndarray, scene: Scene, rng: np.random.Generator
) -> np.ndarray:
    """`dry` (N,) at the microphones (C, N), from a source at `places` (K, 3) every `_STEP`."""
    # Overlapping triangles sum to one, so the responses fade into each other.
    padded = np.pad(dry, (_STEP, 2 * _STEP))
    triangle = 1 - np.abs(np.arange(-_STEP, _STEP)) / _STEP
    pieces = {k: padded[k * _STEP : (k + 2) * _STEP] * triangle for k in range(len(places))}
    pieces = {k: piece for k, piece in pieces.items() if piece.any()}
    if not pieces:
        return np.zeros((len(scene.rig.microphones), len(dry)))
    distinct, which = np.unique(places[list(pieces)], axis=0, return_inverse=True)
    responses = _early_responses(distinct, scene.rig, scene.room)
    heard = np.zeros((responses.shape[1], len(padded) + responses.shape[2]))
    for (k, piece), index in zip(pieces.items(), which.flat, strict=True):
        echoed = fftconvolve(piece[None], responses[index], axes=1)
        heard[:, k * _STEP : k * _STEP + echoed.shape[1]] += echoed
    delay = _STEP + pra.constants.get("frac_delay_length") // 2
    heard = heard[:, delay : delay + len(dry)]
    if scene.room.t60 > 0:
        tail = _diffuse_tail(scene.rig, scene.room, rng)
        heard += oaconvolve(dry[None], tail, axes=1)[:, : len(dry)]
    return heard


def _early_responses(places: np.ndarray, rig: Rig, room: Room) -> np.ndarray:
    """Impulse responses (K, C, L) from `places` (K, 3); the direct sound at 1 m has gain 1."""
    low, high = np.array(room.low), np.array(room.high)
    for what, points in (("a microphone", rig.microphones), ("a source", places)):
        if (outside := ((points <= low) | (points >= high)).any(axis=1)).any():
            raise InputError(
                f"{what} at {points[outside][0].round(2).tolist()} is outside the room, "
                f"which spans {low.tolist()} to {high.tolist()}"
            )
    box = pra.ShoeBox(
        high - low,
        fs=RATE,
        materials=pra.Material(1 - _reflected(rig, room)),
        max_order=_ORDER if room.t60 > 0 else 0,
    )
    box.set_sound_speed(rig.speed_of_sound)
    box.add_microphone_array((rig.microphones - low).T)
    for place in places:
        box.add_source(place - low)
    with _without_high_pass():
        box.compute_rir()
    longest = max(len(response) for row in box.rir for response in row)
    responses = np.zeros((len(places), len(box.rir), longest))
    for channel, row in enumerate(box.rir):
        for source, response in enumerate(row):
            responses[source, channel, : len(response)] = response
    return responses


def _diffuse_tail(rig: Rig, room: Room, rng: np.random.Generator) -> np.ndarray:
    """(C, L): decaying noise with a diffuse field's coherence, and the energy of later echoes."""
    volume, surface = _volume_and_surface(room)
    between_walls = 4 * volume / surface / rig.speed_of_sound
    times = np.arange(int((room.t60 + _ORDER * between_walls) * RATE) // 2 * 2) / RATE
    distances = np.linalg.norm(rig.microphones[:, None] - rig.microphones, axis=-1)
    frequencies = np.fft.rfftfreq(len(times), 1 / RATE)[:, None, None]
    coherence = np.sinc(2 * frequencies * distances / rig.speed_of_sound)
    mixing = np.linalg.cholesky(coherence + 1e-6 * np.eye(len(distances)))
    white = np.fft.rfft(rng.normal(size=(len(distances), len(times))))
    noise = np.fft.irfft(np.einsum("fij,jf->if", mixing, white))
    # Images fill space with one to each room's volume, and each is heard with gain 1/distance.
    power = 4 * np.pi * rig.speed_of_sound / (volume * RATE) * 10 ** (-6 * times / room.t60)
    not_yet_counted = np.clip((times / between_walls - _ORDER + 1) / 2, 0, 1)
    return noise * np.sqrt(power * not_yet_counted)


def _reflected(rig: Rig, room: Room) -> float:
    """The share of energy that a wall returns, by Eyring's formula."""
    volume, surface = _volume_and_surface(room)
    return 10 ** (-24 * volume / (rig.speed_of_sound * surface * max(room.t60, 0.02)))


def _volume_and_surface(room: Room) -> tuple[float, float]:
    x, y, z = np.subtract(room.high, room.low)
    return x * y * z, 2 * (x * y + y * z + z * x)


@contextmanager
def _without_high_pass() -> Iterator[None]:
    """The filter is a global setting. It takes most of the time, and acts only below 10 Hz."""
    before = pra.constants.get("rir_hpf_enable")
    pra.constants.set("rir_hpf_enable", False)
    try:
        yield
    finally:
        pra.constants.set("rir_hpf_enable", before)
