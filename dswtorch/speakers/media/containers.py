"""Opening media files with PyAV, so that every failure names the file and its cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Stream

from dswtorch.data.decoding import check_file
from dswtorch.errors import InputError

MAX_MEDIA_BYTES = 2**42  # media are streamed, so their size hardly matters
_SLACK = 0.5  # seconds by which a whole stream may fall short of its stated length
# Tags need not be UTF-8. PyAV 19 knows that by itself, and has dropped the argument.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
)


@contextmanager
def open_container(path: Path) -> Iterator[InputContainer]:
    check_file(path, MAX_MEDIA_BYTES)
    try:
        # An absolute path is never taken for a URL, and a playlist may not name one.
        only_files = {"protocol_whitelist": "file"}
        with av.open(
            str(path.resolve()), "r", container_options=only_files, **_ANY_TAGS
        ) as container:
            yield container
    except av.FFmpegError as error:
        raise InputError(
            f"{path}: is truncated, damaged or not a media file ({error.strerror})"
        ) from None


def origin(container: InputContainer) -> float:
    """The time stamp at which the file starts, shared by its sound and its picture."""
    return (container.start_time or 0) / av.time_base


def packet_spans(
    container: InputContainer, stream: Stream, path: Path
) -> list[tuple[float, float]]:
    """The start and end of each packet of `stream`, without decoding. Refuses a truncated file."""
    spans, last = [], 0.0
    for packet in container.demux():
        stamp = packet.pts if packet.pts is not None else packet.dts
        if stamp is None or packet.time_base is None:
            continue
        start = float(stamp * packet.time_base) - origin(container)
        end = start + float((packet.duration or 0) * packet.time_base)
        last = max(last, end)
        if packet.stream.index == stream.index:
            spans.append((start, end))
    if not spans:
        raise InputError(f"{path}: its {stream.type} stream is empty")
    stated = (container.duration or 0) / av.time_base
    if container.format.name == "avi" and stream.type == "video" and stream.average_rate:
        stated = stream.frames / float(stream.average_rate)  # the duration is guessed from the size
    # Some formats count the duration from zero, not from the first time stamp.
    reached = last + max(origin(container), 0)
    if reached < stated - _SLACK - (spans[-1][0] - spans[0][0]) / len(spans):
        raise InputError(f"{path}: is truncated: it ends at {last:.1f} s of {stated:.1f} s")
    return spans


def track_channels(path: Path) -> list[int]:
    """How many channels each track of a video's sound has."""
    with open_container(path) as container:
        codecs = [stream.codec_context for stream in container.streams.audio]
        return [codec.channels for codec in codecs if codec]
