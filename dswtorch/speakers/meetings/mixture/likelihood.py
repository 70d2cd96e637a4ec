"""How well a place in the plane explains the picture, the voices and the faces."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from dswtorch.angles import wrap
from dswtorch.speakers.meetings.mixture.appearance import histograms, unlikeness
from dswtorch.speakers.meetings.mixture.planes import Plane
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.speaker import Evidence, Speaker

FACE_NOISE = 0.15  # face heights
_COLOUR_NOISE = 0.025  # the unlikeness that makes a place e times less likely
_COLOUR_CHANGE = 0.3
_DEPTH_DOUBT, _DEPTH_DRIFT = 0.1, 0.3  # shares of the depth: when last seen, and more each second
VOICE_NOISE, VOICE_GATE = math.radians(4), math.radians(12)
_OFFSET_LEARNING = 0.2
_FLOOR = 1e-3  # so that a step with no evidence says nothing


def likelihood(
    speaker: Speaker,
    mouths: np.ndarray,
    face: np.ndarray | None,
    voices: dict[str, float],
    evidence: Evidence,
    plane: Plane,
    settings: MixtureSettings,
) -> np.ndarray:
    """β₁·appearance + β₂·audio + β₃·face (M,) at `mouths` (M, 2). A missing cue adds nothing.

    `face` (2,) is the mouth that was detected for `speaker`, and `voices` the azimuths heard.
    """
    total = np.full(len(mouths), _FLOOR)
    if evidence.picture is not None and speaker.colours is not None:
        unlike = unlikeness(histograms(evidence.picture, mouths, speaker.size), speaker.colours)
        # Sharp about the best place, and the higher the more that place is like the speaker.
        sharp, height = (unlike - unlike.min()) / _COLOUR_NOISE, unlike.min() / _COLOUR_CHANGE
        total += settings.appearance_weight * np.exp(-sharp - height)
    for array, azimuth in voices.items():
        origin = evidence.voices[array].origin
        expected = plane.azimuths(mouths, speaker.size, origin)
        # Unless the camera stands at the array, a doubt about the depth is one about the azimuth.
        doubt = _DEPTH_DOUBT + _DEPTH_DRIFT * (evidence.time - speaker.last_seen)
        nearer = plane.azimuths(mouths[:1], speaker.size * (1 + doubt), origin)
        noise = math.hypot(VOICE_NOISE, wrap(nearer - expected[0]).item())
        miss = wrap(azimuth - expected - speaker.voice_offset.get(array, 0.0))
        total += settings.audio_weight * np.exp(-np.square(miss / noise) / 2)
    if face is not None:
        squares = np.square((mouths - face) / (FACE_NOISE * speaker.size)).sum(1)
        total += settings.face_weight * np.exp(-squares / 2)
    return total


def share_voices(
    speakers: list[Speaker], evidence: Evidence, plane: Plane
) -> list[dict[str, float]]:
    """For each speaker, the azimuth that each array heard of them, if any. No voice serves two."""
    shares: list[dict[str, float]] = [{} for _ in speakers]
    for array, (origin, azimuths) in evidence.voices.items():
        if len(azimuths) == 0:
            continue
        offsets = np.array([one.voice_offset.get(array, 0.0) for one in speakers])
        expected = np.concatenate([plane.azimuths(s.mouth[None], s.size, origin) for s in speakers])
        misses = wrap(azimuths - (expected + offsets)[:, None])
        for who, which in zip(
            *linear_sum_assignment(abs(misses).clip(max=VOICE_GATE)), strict=True
        ):
            if abs(misses[who, which]) < VOICE_GATE:
                speaker, shares[who][array] = speakers[who], azimuths[which]
                speaker.last_heard = evidence.time
                if speaker.last_seen == evidence.time:
                    learned = offsets[who] + _OFFSET_LEARNING * misses[who, which]
                    speaker.voice_offset[array] = np.clip(learned, -VOICE_GATE, VOICE_GATE)
    return shares
