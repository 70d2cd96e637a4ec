"""Where the microphones and cameras are."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import yaml

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.speakers.geometry.calibration import (
    describe_camera,
    parse_camera,
    parse_cameras,
    parse_point,
)
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.document import Entry, held_document, read_document

SPEED_OF_SOUND = 343.0
MAX_MICROPHONES = 256

_KEYS = ("microphones", "channels", "units", "front_deg", "speed_of_sound", "camera", "cameras")
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_LARGEST_LIKELY_ARRAY = 3.0  # metres across; anything larger must state its units


@dataclass(frozen=True, eq=False)
class Rig:
    """Azimuths are counter-clockwise from +x, seen from above, about `centre`."""

    microphones: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # (C, 3) metres
    cameras: dict[str, Camera] = field(default_factory=dict)
    front: float | None = None  # the azimuth that a line array faces
    speed_of_sound: float = SPEED_OF_SOUND
    source: str = "the rig"
    channels: tuple[int, ...] | None = None  # each microphone's, from 1; None takes all in order

    @property
    def centre(self) -> np.ndarray:
        """(3,): the middle of the microphones, or with none the first camera."""
        if len(self.microphones):
            return self.microphones.mean(axis=0)
        return next(iter(self.cameras.values())).position

    def azimuth(self, points: np.ndarray) -> np.ndarray:
        """The azimuths (...) of points (..., 3)."""
        offset = points - self.centre
        return np.arctan2(offset[..., 1], offset[..., 0])

    def check_hears(self) -> None:
        if len(self.microphones) == 0:
            raise InputError(f"{self.source}: sound needs an entry `microphones: [[x, y, z], ...]`")

    def suits(self, count: int) -> bool:
        """Whether a sound of `count` channels has one for each microphone."""
        return count >= max(self.channels) if self.channels else count == len(self.microphones)

    def mismatch(self, count: int) -> str:
        """What is wrong with a sound of `count` channels that the rig does not suit."""
        has, wanted = f"has {count} channel{'s' * (count > 1)}", len(self.microphones)
        if self.channels:
            return f"{has}, but `channels` names number {max(self.channels)}"
        cause = f"{has}, but {self.source} lists {wanted} microphones"
        example = ",".join(map(str, range(2, wanted + 2)))
        hint = f"; say which they are, counted from 1, such as channels=[{example}]"
        return cause + hint * (count > wanted)

    def microphone_channels(self, count: int, name: str) -> list[int]:
        """Each microphone's channel, from 0, in the sound `name` of `count` channels."""
        self.check_hears()
        if not self.suits(count):
            raise InputError(f"{name}: {self.mismatch(count)}")
        return [number - 1 for number in self.channels or range(1, count + 1)]

    def camera(self, video: str | Path = "") -> Camera:
        """The camera that made `video`: the only one, or the one named in the file's name."""
        if not self.cameras:
            raise InputError(
                f"{self.source}: a video needs an entry like `camera: {{fov_deg: 61}}`"
            )
        named = [name for name in self.cameras if name.lower() in Path(video).stem.lower()]
        if len(self.cameras) > 1 and not named:
            raise InputError(
                f"{video}: {self.source} has several cameras ({', '.join(self.cameras)}); "
                "put the name of this one in the video's file name"
            )
        return self.cameras[max(named or self.cameras, key=len)]

    def broadside(self) -> float | None:
        """The middle of the half circle that a line array searches; None for other arrays."""
        if not is_line(self.microphones):
            return None
        axes = np.linalg.svd(self.microphones[:, :2] - self.centre[:2])[2]
        normal = math.atan2(axes[1, 1], axes[1, 0])
        facing = self.front
        if facing is None:
            facing = next(iter(self.cameras.values())).yaw if self.cameras else 0.0
        side = math.cos(normal - facing)
        if abs(side) < 0.1:
            one = round(math.degrees(normal)) % 180
            raise InputError(
                f"{self.source}: a line of microphones cannot tell its two sides apart; "
                f"say where the speaker is with `front_deg: {one}` or `front_deg: {one - 180}`"
            )
        return normal if side > 0 else math.remainder(normal + math.pi, math.tau)


def is_line(microphones: np.ndarray) -> bool:
    """Whether the `microphones` (C, 3) lie on one line, seen from above."""
    flat = microphones[:, :2] - microphones[:, :2].mean(axis=0)
    extent = np.linalg.svd(flat, compute_uv=False)
    return bool(extent[1] <= 0.02 * extent[0])


RigLike: TypeAlias = str | Path | Mapping[str, Any] | Rig


def as_rig(rig: RigLike, channels: Sequence[int] | None = None) -> Rig:
    """A rig from its file or from the same entries in a dict. `channels` replace its own."""
    if isinstance(rig, Mapping):
        rig = _parse_rig(held_document(rig, "rig"))
    elif isinstance(rig, str | os.PathLike):
        rig = read_rig(rig)
    elif not isinstance(rig, Rig):
        raise InputError(f"rig: expected a path or a dict, not a {type(rig).__name__}")
    if channels is None:
        return rig
    entry = held_document(channels, "channels")
    return replace(rig, channels=_channels(entry, len(rig.microphones)))


def read_rig(path: str | Path) -> Rig:
    """Read a rig from YAML or JSON."""
    return _parse_rig(read_document(path))


def _parse_rig(document: Entry) -> Rig:
    fields = document.fields(_KEYS, {"mics": "microphones", "unit": "units"})
    if not fields.keys() & {"microphones", "camera", "cameras"}:
        raise document.error("a rig needs `microphones: [[x, y, z], ...]`, a `camera`, or both")
    if "camera" in fields and "cameras" in fields:
        raise fields["cameras"].error("give `camera` or `cameras`, not both")
    microphones, centre = np.empty((0, 3)), np.zeros(3)
    if "microphones" in fields:
        microphones = _microphones(fields["microphones"], fields.get("units"))
        centre = microphones.mean(axis=0)
    cameras = {"cam1": parse_camera(fields["camera"], centre)} if "camera" in fields else {}
    if "cameras" in fields:
        cameras = parse_cameras(fields["cameras"], centre)
        if not cameras:
            raise fields["cameras"].error("names no camera")
    front, speed = fields.get("front_deg"), fields.get("speed_of_sound")
    return Rig(
        microphones,
        cameras,
        front=math.radians(front.number(-360, 360)) if front else None,
        speed_of_sound=speed.number(100, 2000) if speed else SPEED_OF_SOUND,
        source=str(document.path),
        channels=_channels(fields["channels"], len(microphones)) if "channels" in fields else None,
    )


def write_rig(rig: Rig, path: str | Path) -> None:
    """Write the file that `read_rig` reads back as `rig`."""
    entries: dict[str, Any] = {}
    if len(rig.microphones):
        entries |= {"microphones": rig.microphones.round(6).tolist(), "units": "m"}
    if rig.channels:
        entries["channels"] = list(rig.channels)
    if rig.front is not None:
        entries["front_deg"] = round(math.degrees(rig.front), 6)
    if rig.speed_of_sound != SPEED_OF_SOUND:
        entries["speed_of_sound"] = float(rig.speed_of_sound)
    if rig.cameras:
        entries["cameras"] = {name: describe_camera(one) for name, one in rig.cameras.items()}
    with atomic_path(path) as draft:
        text = yaml.safe_dump(entries, default_flow_style=None, sort_keys=False)
        draft.write_text(text, encoding="utf-8")


def _channels(entry: Entry, microphones: int) -> tuple[int, ...]:
    if entry.text is not None:
        raise entry.error(
            "expected each microphone's channel, such as [2,3,4,5]; "
            "the number of channels in bare samples is channel_count="
        )
    numbers = [item.number() for item in entry.items()]
    if any(number < 1 or number % 1 for number in numbers):
        raise entry.error("expected whole numbers, counted from 1")
    if len(set(numbers)) < len(numbers):
        raise entry.error("names a channel twice")
    if len(numbers) != microphones:
        raise entry.error(f"names {len(numbers)}, but the rig lists {microphones} microphones")
    return tuple(map(int, numbers))


def _microphones(entry: Entry, units: Entry | None) -> np.ndarray:
    items = entry.items()
    if not 2 <= len(items) <= MAX_MICROPHONES:
        raise entry.error(f"expected 2 to {MAX_MICROPHONES} positions, found {len(items)}")
    unit = (units.text or "").lower() if units else "m"
    if units and unit not in _UNITS:
        raise units.error(f"expected one of {', '.join(_UNITS)}")
    positions = np.array([parse_point(item) for item in items]) * _UNITS[unit]
    first, second = np.triu_indices(len(items), 1)
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    if units is None and (distances.max() > _LARGEST_LIKELY_ARRAY or distances.min() >= 2):
        raise entry.error(
            f"the array is {distances.max():g} m across, so the positions seem to be in "
            "centimetres or millimetres; give metres, or add `units: cm`, `mm` or `m`"
        )
    if distances.min() < 1e-4:
        one, other = first[distances.argmin()], second[distances.argmin()]
        raise items[other].error(f"microphones {one + 1} and {other + 1} are at one place")
    if np.ptp(positions[:, :2], axis=0).max() < 1e-3:
        raise entry.error("the microphones stand above one another (z is up): no azimuth is heard")
    return positions
