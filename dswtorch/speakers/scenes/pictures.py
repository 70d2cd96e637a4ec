"""What a camera of a scene sees: upright portraits before a plain room."""

from collections.abc import Iterator

import cv2
import numpy as np

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.scenes.actors import POSE_RATE
from dswtorch.speakers.scenes.portraits import FACE_BOX, MOUTH
from dswtorch.speakers.scenes.scene import Scene, Talker, within
from dswtorch.speakers.video.faces import FACE_WIDTH

_WIPE = 0.2  # seconds that it takes to be covered or uncovered, from the side
_GRAIN = 2.0  # of the sensor, in grey levels


def render_frames(scene: Scene, camera: Camera | None = None) -> Iterator[Frame]:
    """The RGB frames of `camera`, by default the rig's only one, from its `start_time` on."""
    camera = camera or scene.rig.camera()
    rng = np.random.default_rng([scene.seed, *np.abs(camera.position * 100).astype(int)])
    background = _background(camera.size, rng)
    grains = [rng.normal(0, _GRAIN, (*background.shape[:2], 1)) for _ in range(3)]
    grains = [np.repeat(grain.round().astype(np.int8), 3, axis=2) for grain in grains]
    times = camera.start_time + scene.times[scene.times < scene.duration - camera.start_time]
    tracks = [_placements(talker, times, camera) for talker in scene.talkers]
    for index, time in enumerate(times):
        picture = background.copy()
        for person in np.argsort([track[index, 2] for track in tracks]):  # the nearest comes last
            u, v, scale, shown, pose = tracks[person][index]
            if shown > 0 and np.isfinite(u):
                portrait = scene.talkers[person].actor.portraits[int(pose)]
                _paste(picture, portrait, (u, v), scale, shown)
        yield Frame(float(time), cv2.add(picture, grains[index % 3], dtype=cv2.CV_8U))


def _placements(talker: Talker, times: np.ndarray, camera: Camera) -> np.ndarray:
    """(T, 5): the mouth's pixel, the portrait's scale, the share of it in view, and its index."""
    mouth, actor = talker.position(times), talker.actor
    depth = camera.depth(mouth).clip(min=0.25)
    scale = camera.intrinsics[0, 0] * FACE_WIDTH / depth / (FACE_BOX[2] - FACE_BOX[0])
    offsets = np.linspace(-_WIPE / 2, _WIPE / 2, 8)
    shown = 1 - np.mean([within((times + lag).clip(min=0), talker.hidden) for lag in offsets], 0)
    talking = actor.talking[(talker.voice_time(times) * POSE_RATE).astype(int)]
    resting = actor.resting[(times * POSE_RATE).astype(int) % len(actor.resting)]
    pose = np.where(within(times, talker.speaks), talking, resting)
    return np.column_stack([camera.project(mouth), scale, shown, pose])


def _paste(
    picture: np.ndarray,
    portrait: np.ndarray,
    mouth: tuple[float, float],
    scale: float,
    shown: float,
) -> None:
    """Lay the left `shown` share of an RGBA `portrait` on `picture`, to a fraction of a pixel."""
    portrait = portrait[:, : max(round(shown * portrait.shape[1]), 4)]
    corner = np.array(mouth) + 0.5 - scale * np.array(MOUTH)
    extent = scale * np.array(portrait.shape[1::-1])
    left, top = np.clip(np.floor(corner), 0, picture.shape[1::-1]).astype(int)
    right, bottom = np.clip(np.ceil(corner + extent), 0, picture.shape[1::-1]).astype(int)
    if right <= left or bottom <= top:
        return
    if scale < 0.7:  # warping alone would alias
        small = np.maximum(extent.round(), 1).astype(int).tolist()
        portrait = cv2.resize(portrait, small, interpolation=cv2.INTER_AREA)
    stretch = extent / portrait.shape[1::-1]
    shift = corner - (left, top) + (stretch - 1) / 2
    warp = np.column_stack([np.diag(stretch), shift])
    layer = cv2.warpAffine(portrait, warp, (right - left, bottom - top))
    cover = layer[..., 3].astype(np.float32) / 255
    under = picture[top:bottom, left:right]
    under[:] = cv2.blendLinear(cv2.cvtColor(layer, cv2.COLOR_RGBA2RGB), under, cover, 1 - cover)


def _background(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """A wall with panels of other colours, unevenly lit."""
    width, height = size
    picture = np.full((height, width, 3), rng.uniform(140, 215) + rng.uniform(-12, 12, 3))
    picture[int(height * rng.uniform(0.75, 0.9)) :] *= rng.uniform(0.5, 0.8, 3).mean()
    for _ in range(rng.integers(4, 9)):
        corner = rng.uniform([-0.05, 0.0], [0.95, 0.55]) * size
        far = corner + rng.uniform([0.05, 0.08], [0.22, 0.4]) * size
        colour = rng.uniform(90, 220) + rng.uniform(-25, 25, 3)
        first, second = corner.astype(int).tolist(), far.astype(int).tolist()
        cv2.rectangle(picture, first, second, colour.tolist(), -1)
        cv2.rectangle(picture, first, second, (colour * 0.6).tolist(), max(width // 300, 1))
    light = cv2.resize(rng.uniform(0.85, 1.1, (3, 4)), size, interpolation=cv2.INTER_CUBIC)
    return cv2.GaussianBlur((picture * light[..., None]).clip(0, 255).astype(np.uint8), (3, 3), 0)
