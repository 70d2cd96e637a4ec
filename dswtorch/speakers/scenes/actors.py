"""The people of a scene: a voice and a face that moves with it, made up or from a clip."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torchvision.transforms.v2 import functional as transforms

from dswtorch.errors import InputError
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.sound import RATE, Sound
from dswtorch.speakers.scenes.portraits import FACE_BOX, draw_body, draw_portraits
from dswtorch.speakers.scenes.voices import babble
from dswtorch.speakers.video.faces import ViolaJones
from dswtorch.speakers.video.following import FaceFollower

POSE_RATE = 25  # portraits a second
_LONGEST_CLIP = 20.0  # seconds; the rest is not used
_HEAD_BOX = (48, 0, 144, 128)  # the part of a portrait that is taken from a clip


@dataclass(frozen=True, eq=False)
class Actor:
    """The voice and the poses repeat for as long as a scene needs them."""

    voice: np.ndarray  # (N,) dry, at 16 kHz
    portraits: np.ndarray  # (K, H, W, 4) RGBA, laid out as in `portraits.py`
    talking: np.ndarray  # (n,) the portrait for each 25th of a second of the voice
    resting: np.ndarray  # (m,) the portraits shown in turn in silence


def synthetic_actor(seed: int, voice: np.ndarray | None = None, turning: float = 0.5) -> Actor:
    """A drawn person, who babbles or says `voice` (N,), and turns the head by about `turning`."""
    rng = np.random.default_rng(seed)
    turns, openings = np.linspace(-2, 2, 9), np.linspace(0, 1, 3)
    portraits = draw_portraits(rng, turns, openings)
    voice = babble(12.0, rng) if voice is None else np.asarray(voice, dtype=float)
    level = loudness(voice)
    opening = np.digitize(level / level.max(), [0.1, 0.4])
    wander = gaussian_filter1d(rng.normal(size=len(level) + 250), 20, mode="wrap") * 8.4 * turning
    turn = np.abs(wander[:, None] - turns).argmin(axis=1) * len(openings)
    portraits = portraits.reshape(-1, *portraits.shape[2:])
    return Actor(voice, portraits, turn[: len(level)] + opening, turn)


def filmed_actor(path: str | Path, seed: int = 0) -> Actor:
    """The head and the voice from a clip of one person talking to the camera, on a drawn body."""
    video, pieces = Video(path), (block[0] for block in Sound(path).blocks())
    duration = min(video.duration, _LONGEST_CLIP)
    voice = torch.cat(list(itertools.islice(pieces, 6)))[: int(duration * RATE)].double().numpy()
    if not voice.any():
        raise InputError(f"{path}: the clip is silent")
    times, boxes = _face_path(video, duration)
    level = loudness(voice)
    shown = np.abs(np.arange(len(level))[:, None] / POSE_RATE - times).argmin(axis=1)
    used, talking = np.unique(shown, return_inverse=True)
    body = draw_body(np.random.default_rng(seed))
    frames = zip(video.frames(colour=True), boxes, strict=False)
    portraits = [
        _mount_head(frame.picture, box, body)
        for index, (frame, box) in enumerate(frames)
        if index in used
    ]
    return Actor(voice, np.stack(portraits), talking, talking[[level.argmin()]])


def loudness(voice: np.ndarray) -> np.ndarray:
    """The root mean square (n,) of each 25th of a second of `voice` (N,)."""
    size = RATE // POSE_RATE
    return np.sqrt(np.square(np.pad(voice, (0, -len(voice) % size))).reshape(-1, size).mean(axis=1))


def _face_path(video: Video, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The time (T,) and the smoothed box (T, 4) of the largest face in every frame."""
    follow, times, found = FaceFollower(ViolaJones()), [], {}
    for time, picture in itertools.takewhile(lambda frame: frame.time < duration, video.frames()):
        times.append(time)
        if faces := follow(time, picture):
            found[time] = max((face.box for face in faces), key=lambda box: box[2] - box[0])
    if len(found) <= len(times) / 2:
        raise InputError(f"{video.path}: a face from the front is seen in under half of the clip")
    sides = np.array(list(found.values())).T
    boxes = np.stack([np.interp(times, list(found), side) for side in sides], axis=1)
    return np.array(times), gaussian_filter1d(boxes, 0.25 * video.fps, axis=0, mode="nearest")


def _mount_head(picture: np.ndarray, box: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Cut an oval around the face in `box`, and put it on `body`."""
    left, top, right, bottom = _HEAD_BOX
    height, width = bottom - top, right - left
    scale = (box[2] - box[0]) / (FACE_BOX[2] - FACE_BOX[0])
    corner = box[1] - scale * (FACE_BOX[1] - top), box[0] - scale * (FACE_BOX[0] - left)
    region = [round(value) for value in (*corner, scale * height, scale * width)]
    image = transforms.to_image(np.dstack([picture, np.full(picture.shape[:2], 255, np.uint8)]))
    head = transforms.resized_crop(image, *region, [height, width]).permute(1, 2, 0).numpy()
    down, across = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    oval = ((1 - np.hypot(across / 0.75, down / 0.92)) / 0.15).clip(0, 1)[..., None]
    cover = oval * head[..., 3:] / 255
    portrait = body.copy()
    under = portrait[top:bottom, left:right]
    behind = under[..., 3:] / 255 * (1 - cover)
    under[..., :3] = (head[..., :3] * cover + under[..., :3] * behind) / (cover + behind + 1e-6)
    under[..., 3:] = 255 * (cover + behind)
    return portrait
