"""Pictures from a video file, upright and with their time stamps."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from av import VideoFrame
from av.video.reformatter import VideoReformatter

from dswtorch.errors import InputError
from dswtorch.speakers.media.containers import open_container, origin, packet_spans


class Frame(NamedTuple):
    time: float  # seconds, on the audio clock
    picture: np.ndarray  # uint8 (H, W) grey, or (H, W, 3) RGB


class Video:
    """A video whose beginning is at `start_time` on the audio clock."""

    def __init__(self, path: str | Path, start_time: float = 0.0) -> None:
        self.path, self.start_time = Path(path), start_time
        with open_container(self.path) as container:
            if not container.streams.video:
                raise InputError(f"{path}: has no picture")
            stream = container.streams.video[0]
            self.fps = float(stream.guessed_rate or stream.average_rate or 25)  # nominal
            if container.format.name in ("h264", "hevc"):
                raise InputError(f"{path}: is a bare stream with no time stamps; put it in an MP4")
            spans = packet_spans(container, stream, self.path)
        self.count, self.duration = len(spans), max(end for _, end in spans)
        first = next(self.frames(), None)
        if first is None:
            raise InputError(f"{path}: is truncated or damaged: no frame can be decoded")
        self.size = (first.picture.shape[1], first.picture.shape[0])

    def frames(self, colour: bool = False) -> Iterator[Frame]:
        """Decode one frame at a time. Times increase strictly, but need not be evenly spaced."""
        reformatter, size, previous = VideoReformatter(), None, -np.inf
        with open_container(self.path) as container:
            offset = self.start_time - origin(container)
            container.streams.video[0].thread_type = "AUTO"
            for frame in container.decode(video=0):
                if frame.time is not None:
                    time = frame.time + offset
                else:
                    time = max(previous + 1 / self.fps, self.start_time)
                if time < previous + 1e-4:
                    continue
                # A video call changes its resolution as it goes; the first one is kept.
                size, previous = size or (frame.width, frame.height), time
                pixels = reformatter.reformat(frame, *size, format="rgb24" if colour else "gray")
                yield Frame(time, _upright(pixels.to_ndarray(), frame))


def _upright(picture: np.ndarray, frame: VideoFrame) -> np.ndarray:
    return np.ascontiguousarray(np.rot90(picture, round(frame.rotation / 90)))
