"""Pictures from a video file or from memory, as a player shows them, with their time stamps."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from av import VideoFrame
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.media.containers import open_container, origin, packet_spans

_NEARLY_SQUARE = 1.01  # encoders make up for rounding a picture's sides with such pixels
_MOST_STRETCH = 8
_TWO_VIEWS = (1, 2)  # FFmpeg's numbers for side by side, and for one above the other


class Frame(NamedTuple):
    time: float  # seconds, on the audio clock
    picture: np.ndarray  # uint8 (H, W) grey, or (H, W, 3) RGB


class Video:
    """A video whose beginning is at `start_time` on the audio clock.

    Its pictures are turned and mirrored as its display matrix says, and have square pixels:
    `stretch` (2,) is how much wider and higher they are than the stored ones, once upright.
    """

    _is_spherical = False  # by the file's own account

    def __init__(self, path: str | Path, start_time: float = 0.0) -> None:
        self.path, self.start_time = Path(path), start_time
        with open_container(self.path) as container:
            if not container.streams.video:
                raise InputError(f"{path}: has no picture")
            stream = container.streams.video[0]
            if (tracks := sum(bool(one.average_rate) for one in container.streams.video)) > 1:
                self._warn(f"has {tracks} tracks of pictures, of which the first is used")
            self.fps = float(stream.guessed_rate or stream.average_rate or 25)  # nominal
            if container.format.name in ("h264", "hevc"):
                raise InputError(f"{path}: is a bare stream with no time stamps; put it in an MP4")
            shape = float(stream.sample_aspect_ratio or 1)  # a pixel's width over its height
            spans = packet_spans(container, stream, self.path)
        self.count, self.duration = len(spans), max(end for _, end in spans)
        with open_container(self.path) as container:
            if (first := next(_decode(container), None)) is None:
                raise InputError(f"{path}: is truncated or damaged: no frame can be decoded")
            self._turn, stored = _display_turn(first), np.array([first.width, first.height])
            self._is_spherical = bool(_side_data(first, "SPHERICAL"))
            if int.from_bytes(_side_data(first, "STEREO3D")[:4], "little") in _TWO_VIEWS:
                self._warn(
                    "has two eyes' views in each picture, but is read as one; crop it to one"
                )
        if max(shape, 1 / shape) > _MOST_STRETCH:
            raise InputError(
                f"{path}: is damaged: it states pixels {shape:g} times as wide as high"
            )
        stretch = np.array([shape, 1 / shape])
        # A video call changes its resolution as it goes; the first one is kept.
        self._decoded = (
            (stored * np.where(stretch > _NEARLY_SQUARE, stretch, 1)).round().astype(int)
        )
        order = slice(None, None, -1 if _is_quarter(self._turn) and self._turn[0, 1] else 1)
        self.stretch = (self._decoded / stored)[order]
        self.size: tuple[int, int] = tuple(self._decoded[order].tolist())

    def fit(self, camera: Camera) -> Camera:
        """`camera` for these pictures. It may have been calibrated on the stored ones."""
        if self._is_spherical and camera.lens == "pinhole":
            self._warn("says that it is a panorama, so its camera needs `lens: equirectangular`")
        return camera.resized(self.size, str(self.path), self.stretch[0] / self.stretch[1])

    def frames(self, colour: bool = False) -> Iterator[Frame]:
        """Decode one frame at a time. Times increase strictly, but need not be evenly spaced."""
        reformatter, size, previous = VideoReformatter(), self._decoded.tolist(), -np.inf
        with open_container(self.path) as container:
            offset = self.start_time - origin(container)
            container.streams.video[0].codec_context.thread_type = "AUTO"
            for frame in _decode(container):
                if frame.time is not None:
                    time = frame.time + offset
                else:
                    time = max(previous + 1 / self.fps, self.start_time)
                if time < previous + 1e-4:
                    continue
                previous, kind = time, "rgb24" if colour else "gray"
                pixels = reformatter.reformat(frame, size[0], size[1], kind).to_ndarray()
                yield Frame(time, _turned(pixels, self._turn))

    def _warn(self, doubt: str) -> None:
        warnings.warn(f"{self.path}: {doubt}", InputWarning, stacklevel=3)


class HeldVideo(Video):
    """`pictures` in memory, at `pace`: the frames a second, or the time of each."""

    def __init__(self, pictures: Sequence[Any], pace: Any, start_time: float = 0.0) -> None:
        self.path, self.start_time, self.stretch = Path("video"), start_time, np.ones(2)
        if not hasattr(pictures, "__len__") or len(pictures) == 0:
            raise InputError("video: expected a list or an array of pictures, with at least one")
        self._pictures, self.count = pictures, len(pictures)
        times = np.asarray(pace, dtype=float)
        if times.ndim == 0 and 0 < times < math.inf:
            times = np.arange(self.count) / times
        if times.shape != (self.count,) or not (np.diff(times, append=math.inf) > 0).all():
            raise InputError("video: needs its frames a second, or a rising time for each picture")
        self._times = times
        self.fps = 1 / float(np.median(np.diff(times))) if self.count > 1 else 25.0
        self.duration = float(times[-1]) + 1 / self.fps
        height, width = as_picture(pictures[0], False, "video").shape
        self.size = (width, height)

    def frames(self, colour: bool = False) -> Iterator[Frame]:
        for index, (time, given) in enumerate(zip(self._times, self._pictures, strict=True)):
            picture = as_picture(given, colour, f"video, picture {index}")
            if picture.shape[1::-1] != self.size:
                raise InputError(f"video, picture {index}: has another size than the first")
            yield Frame(float(time) + self.start_time, picture)


def as_picture(given: Any, colour: bool, name: str) -> np.ndarray:
    """A copy of a grey or RGB array or tensor, as uint8 (H, W, 3) with `colour`, or else (H, W)."""
    picture = np.array(given.numpy(force=True) if hasattr(given, "detach") else given, order="C")
    if picture.ndim == 3 and len(picture) == 3 and picture.shape[2] > 4:  # as torchvision has it
        picture = np.ascontiguousarray(picture.transpose(1, 2, 0))
    has_sides = picture.ndim >= 2 and min(picture.shape[:2]) > 4
    if picture.dtype != np.uint8 or not has_sides or picture.shape[2:] not in ((), (3,)):
        found = f"{picture.dtype} of shape {picture.shape}"
        raise InputError(f"{name}: expected uint8, grey (H, W) or RGB (H, W, 3), not {found}")
    if colour == (picture.ndim == 3):
        return picture
    return cv2.cvtColor(picture, cv2.COLOR_GRAY2RGB if colour else cv2.COLOR_RGB2GRAY)


def _decode(container: InputContainer) -> Iterator[VideoFrame]:
    # Otherwise FFmpeg leaves part of a left margin on, to keep its memory aligned.
    container.streams.video[0].codec_context.options = {"flags": "+unaligned"}
    return container.decode(video=0)


def _side_data(frame: VideoFrame, kind: str) -> bytes:
    data = frame.side_data.get(kind)
    return b"" if data is None else bytes(data)


def _display_turn(frame: VideoFrame) -> np.ndarray:
    """(2, 2): the turn or reflection that takes a stored pixel's offset to where it is shown."""
    data = _side_data(frame, "DISPLAYMATRIX")
    matrix = np.frombuffer(data, np.int32).reshape(3, 3) if data else np.eye(3)
    if np.linalg.det(matrix[:2, :2]) == 0:
        return np.eye(2)
    left, _, right = np.linalg.svd(matrix[:2, :2].T)  # FFmpeg has put its scale in the pixel shape
    turn = left @ right
    return turn.round() if np.abs(turn).max() > math.cos(math.radians(1)) else turn


def _is_quarter(turn: np.ndarray) -> bool:
    return bool(np.abs(turn).max() == 1)


def _turned(picture: np.ndarray, turn: np.ndarray) -> np.ndarray:
    if _is_quarter(turn):
        across, down = turn.sum(axis=1).astype(int)
        picture = picture.swapaxes(0, 1) if turn[0, 1] else picture
        return np.ascontiguousarray(picture[::down, ::across])
    size = picture.shape[1::-1]
    middle = (np.array(size) - 1) / 2
    return cv2.warpAffine(picture, np.column_stack([turn, middle - turn @ middle]), size)
