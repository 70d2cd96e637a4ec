"""One source of sound, by whichever reader gets it right: libsndfile, FFmpeg or plain bytes."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import av
import numpy as np
import soundfile

from dswtorch.data.decoding import check_file
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.containers import MAX_MEDIA_BYTES, open_container, origin, packet_spans
from dswtorch.speakers.media.pcm import (
    MAX_CHANNELS,
    UNKNOWN_SIZE,
    WIDTHS,
    Pcm,
    Stated,
    begins_chunk,
    is_padded,
)
from dswtorch.speakers.media.pipe import SoundPipe

_RAW_SUFFIXES = (".raw", ".pcm", ".bin", ".dat", ".s16", ".s32", ".f32", ".sw", ".ul", ".al", "")
_HEADER = re.compile(rb"(RIFF|RF64|RIFX)....WAVE|FORM....AIF|fLaC|OggS|riff|caff|\.snd", re.DOTALL)
_SHORTFALL = re.compile(
    r"^\s*(?:data|SSND|riff|Riff size) : (\d+) \(should be (\d+)\)", re.MULTILINE
)
_STATES_ITS_LENGTH = ("WAV", "WAVEX", "RF64", "W64", "AIFF", "AU")
_REORDERS = re.compile(rb"Lav[cf]|ffmpeg|opusenc|oggenc|GStreamer")
_LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_II", "MPEG_LAYER_III")
_LEAST_BIT_RATE = 16_000  # of a channel; with less, codecs give up the phase between channels
_KEEPS_ORDER = re.compile(rb"libsndfile|SoX|libopus [\w.-]+\0\0\0\0")  # or libsndfile's Opus


class Source(NamedTuple):
    name: str
    channels: int
    rate: int
    duration: float
    pieces: Callable[[], Iterator[np.ndarray]]  # float32 (C, N), from time 0


def open_sources(path: Path, stated: Stated) -> list[Source]:
    """The sound of a file: one source, or one for each of a container's tracks."""
    with check_file(path, MAX_MEDIA_BYTES).open("rb") as file:
        head = file.read(4096)
    # FFmpeg's probe takes some raw samples for MP3, so a stated format is not probed.
    suffix = path.suffix.lower()
    is_raw = suffix in _RAW_SUFFIXES and not _HEADER.match(head)
    if is_raw and (suffix in (".raw", ".pcm") or stated.sample_format):
        return [_headerless(path, stated.pcm(str(path)))]
    try:
        sources = _with_header(path, head)
    except InputError as error:
        if "not a media file" not in str(error):
            raise
        hint = "bare samples need the suffix .raw, sample_rate=, channel_count= and sample_format="
        raise InputError(f"{error}; {hint}") from None
    stated.check(str(path), sources[0].rate, sum(source.channels for source in sources))
    return sources


def held_source(samples: Any, rate: int) -> Source:
    """An array (N,), (N, C) or (C, N): the longer axis is time."""
    values = as_samples(samples, "audio")
    values = values.T if len(values) >= values.shape[1] else values
    if len(values) > MAX_CHANNELS:
        raise InputError(f"audio: has {len(values)} channels; the limit is {MAX_CHANNELS}")
    starts = range(0, values.shape[1], rate)
    return Source(
        "audio",
        len(values),
        rate,
        values.shape[1] / rate,
        lambda: (values[:, start : start + rate] for start in starts),
    )


def as_samples(samples: Any, name: str) -> np.ndarray:
    """An array or tensor as float32 with two axes. Integers are scaled as in a WAV file."""
    values = np.asarray(samples.numpy(force=True) if hasattr(samples, "detach") else samples)
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiu":
        found = f"{values.dtype} of shape {values.shape}"
        raise InputError(f"{name}: expected real numbers (samples, channels), not {found}")
    if values.dtype.kind != "f":
        half = 2.0 ** (8 * min(values.itemsize, 4) - 1)
        values = values.astype(np.float32) / half - (values.dtype.kind == "u")
    return (values[:, None] if values.ndim == 1 else values).astype(np.float32, copy=False)


def _with_header(path: Path, head: bytes) -> list[Source]:
    try:
        with _sound_file(path) as (sound, offset):
            pcm = Pcm(sound.samplerate, sound.channels, sound.subtype, _endian(head[:offset]))
            kind, frames, notes = sound.format, sound.frames, sound.extra_info
    except soundfile.LibsndfileError:
        with suppress(InputError):
            return [_joined(path)]
        return _tracks(path)
    if frames >= 2**62 or _is_reordered(path, head, pcm):  # the first was written to a pipe
        return _tracks(path)
    for claimed, found in _SHORTFALL.findall(notes):
        if int(found) + 1 < int(claimed) < UNKNOWN_SIZE:
            raise InputError(f"{path}: is truncated: {found} of {claimed} bytes are there")
    if kind == "WAV" and is_padded(head[head.find(b"fmt ") :]):
        return [_bare(path, pcm._replace(subtype="24_IN_32"), head.find(b"data") + 8)]
    has_plain_samples = kind in _STATES_ITS_LENGTH and pcm.subtype in WIDTHS
    if has_plain_samples and (whole := _beyond_header(path, pcm, offset, frames)):
        return [whole]
    if pcm.subtype in _LOSSY and frames:
        _doubt_compression(path, 8 * path.stat().st_size * pcm.rate / frames, pcm.channels)
    return [Source(str(path), pcm.channels, pcm.rate, frames / pcm.rate, partial(_plain, path))]


@contextmanager
def _sound_file(path: Path) -> Iterator[tuple[soundfile.SoundFile, int]]:
    """The file, and where its samples begin. By name, any `.raw` would count as headerless."""
    with path.open("rb") as file:

        def seek(offset: int, whence: int) -> None:
            with suppress(OSError, ValueError):  # a length that was never filled in is absurd
                file.seek(offset, whence)

        nameless = SimpleNamespace(readinto=file.readinto, seek=seek, tell=file.tell)
        with soundfile.SoundFile(nameless) as sound:
            yield sound, file.tell()


def _endian(header: bytes) -> str:
    is_big = header.startswith((b"RIFX", b"FORM", b".snd")) and b"sowt" not in header
    return "BIG" if is_big else "LITTLE"


def _is_reordered(path: Path, head: bytes, pcm: Pcm) -> bool:
    """Whether the encoder put the channels in its codec's surround order, which FFmpeg undoes."""
    if pcm.subtype.startswith("ALAC"):
        return bool(_REORDERS.search(head))
    if pcm.subtype not in ("VORBIS", "OPUS") or pcm.channels not in (3, 5, 6, 7, 8):
        return False
    is_surround = pcm.subtype == "VORBIS" or head.partition(b"OpusHead")[2][10:11] == b"\1"
    if not is_surround or _KEEPS_ORDER.search(head):
        return False
    if not _REORDERS.search(head):
        message = (
            f"{path}: does not name its encoder, and encoders differ in how they order Ogg's "
            "channels; they are taken as FFmpeg decodes them, and channels=[...] sets another order"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return True


def _doubt_compression(path: Path, bit_rate: float, channels: int) -> None:
    if channels > 1 and 0 < bit_rate < _LEAST_BIT_RATE * channels:
        message = (
            f"{path}: is compressed to {bit_rate / channels / 1000:.0f} kbit/s a channel, which "
            "blurs the delays between them, so its directions may be wrong"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _beyond_header(path: Path, pcm: Pcm, offset: int, frames: int) -> Source | None:
    """All samples, if there are more than the header states: its recorder was cut off."""
    end = offset + frames * pcm.frame_size
    room = path.stat().st_size - end
    if room < 0.01 * pcm.rate * pcm.frame_size:
        return None
    with path.open("rb") as file:
        file.seek(end)
        after = file.read(16)
    # Chunks are padded to 2 bytes, and those of Wave64 to 8.
    if any(begins_chunk(after[pad:], room - pad) for pad in (0, end % 2, -end % 8)):
        return None
    whole = _bare(path, pcm, offset)
    message = (
        f"{path}: its header states {frames / pcm.rate:.1f} s, but the file holds "
        f"{whole.duration:.1f} s; all of it is read"
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return whole


def _joined(path: Path) -> Source:
    """WAV files end to end, as a long capture of arecord's pipe is."""

    def pieces() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            yield from SoundPipe(file, Stated(), str(path))

    with path.open("rb") as file:
        pipe = SoundPipe(file, Stated(), str(path))
        frames = sum(piece.shape[1] for piece in pipe)
    return Source(str(path), pipe.pcm.channels, pipe.pcm.rate, frames / pipe.pcm.rate, pieces)


def _headerless(path: Path, pcm: Pcm) -> Source:
    if path.stat().st_size % pcm.frame_size:
        message = (
            f"{path}: its size is no multiple of {pcm.frame_size} bytes, a sample of each channel; "
            "are channel_count and sample_format right?"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return _bare(path, pcm, 0)


def _bare(path: Path, pcm: Pcm, offset: int) -> Source:
    def pieces() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            file.seek(offset)
            while len(data := file.read(pcm.rate * pcm.frame_size)) >= pcm.frame_size:
                yield pcm.decode(data)

    frames = (path.stat().st_size - offset) // pcm.frame_size
    return Source(str(path), pcm.channels, pcm.rate, frames / pcm.rate, pieces)


def _plain(path: Path) -> Iterator[np.ndarray]:
    try:
        # Not through `_sound_file`: its callbacks would swallow a Ctrl-C and end the sound early.
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            while len(block := sound.read(sound.samplerate, "float32", always_2d=True)):
                yield block.T
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: is truncated or damaged ({error})") from None


def _tracks(path: Path) -> list[Source]:
    with open_container(path) as container:
        codecs = [stream.codec_context for stream in container.streams.audio]
        layouts = {k: (one.channels, one.sample_rate) for k, one in enumerate(codecs) if one}
    if not layouts:
        raise InputError(f"{path}: has no sound")
    sources = []
    for track, (channels, rate) in layouts.items():
        with open_container(path) as container:
            stream = container.streams.audio[track]
            duration, codec = packet_spans(container, stream, path)[-1][1], stream.codec_context
            if not codec.codec.lossless:  # the file's rate is no less than any one track's
                _doubt_compression(path, codec.bit_rate or container.bit_rate, channels)
        pieces = partial(_demuxed, path, track, channels, rate)
        sources.append(Source(str(path), channels, rate, duration, pieces))
    return sources


def _demuxed(path: Path, track: int, channels: int, rate: int) -> Iterator[np.ndarray]:
    """Samples placed by their time stamps: a late start or a dropout becomes silence."""
    to_float, position = av.AudioResampler(format="flt"), 0
    with open_container(path) as container:
        for frame in container.decode(audio=track):
            if (frame.layout.nb_channels, frame.sample_rate) != (channels, rate):
                when = position / rate
                raise InputError(f"{path}: its channels or its rate change at {when:.1f} s")
            due = position
            if frame.time is not None:
                due = round((frame.time - origin(container)) * rate)
            late = due - position if abs(due - position) > 0.02 * rate else 0
            for start in range(0, late, rate):
                yield np.zeros((channels, min(rate, late - start)), np.float32)
            position += max(late, 0)
            for part in to_float.resample(frame):
                samples = part.to_ndarray().reshape(-1, channels).T[:, max(-late, 0) :]
                position += samples.shape[1]
                yield samples
