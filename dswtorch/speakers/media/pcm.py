"""Uncompressed samples as bytes: with no header, or with one whose length cannot be trusted."""

import io
import re
import struct
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import soundfile

from dswtorch.errors import InputError

WIDTHS = {"PCM_U8": 1, "PCM_S8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}
WIDTHS |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8, "24_IN_32": 4}
MAX_CHANNELS = 1024  # libsndfile's limit
UNKNOWN_SIZE = 0x7FFF0000  # a recorder that writes to a pipe states a length near 2 or 4 GB

# By FFmpeg's name and by ALSA's, less the byte order. Only ALSA's have an underscore.
_SUBTYPES = {"u8": "PCM_U8", "s8": "PCM_S8", "mulaw": "ULAW", "mu_law": "ULAW", "alaw": "ALAW"}
_SUBTYPES |= {"a_law": "ALAW", "s16": "PCM_16", "s16_": "PCM_16", "s24": "PCM_24"}
_SUBTYPES |= {"s24_3": "PCM_24", "s24_": "24_IN_32", "s32": "PCM_32", "s32_": "PCM_32"}
_SUBTYPES |= {"f32": "FLOAT", "float_": "FLOAT", "f64": "DOUBLE", "float64_": "DOUBLE"}
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_TAGS = (b"LIST", b"list", b"junk", b"ID3", b"TAG", b"APETAGEX", b"RIFF")


class Pcm(NamedTuple):
    """How interleaved samples are laid out."""

    rate: int
    channels: int
    subtype: str  # a key of `WIDTHS`
    endian: str = "LITTLE"

    @property
    def frame_size(self) -> int:
        """The bytes of one sample of every channel."""
        return self.channels * WIDTHS[self.subtype]

    def decode(self, data: bytes) -> np.ndarray:
        """Whole frames as float32 (C, N)."""
        data = data[: len(data) // self.frame_size * self.frame_size]
        if self.subtype == "24_IN_32":
            words = np.frombuffer(data, "<i4" if self.endian == "LITTLE" else ">i4") << 8
            return (words.reshape(-1, self.channels).T / 2**31).astype(np.float32)
        layout = self.rate, self.channels, self.subtype, self.endian, "RAW"
        with soundfile.SoundFile(io.BytesIO(data), "r", *layout) as file:
            return file.read(dtype="float32", always_2d=True).T


@dataclass(frozen=True)
class Stated:
    """What the user says of sound that has no header. The fields are the commands' keys."""

    sample_rate: float | None = None
    channel_count: int | None = None
    sample_format: str | None = None

    def rate(self, name: str) -> int:
        if self.sample_rate is None:
            raise InputError(f"{name}: samples need their rate, such as sample_rate=16000")
        return whole_number("sample_rate", self.sample_rate, 1000, 1_000_000)

    def pcm(self, name: str) -> Pcm:
        if None in (self.sample_rate, self.channel_count, self.sample_format):
            raise InputError(
                f"{name}: has no header, so give its rate, channels and format, such as "
                "sample_rate=16000 channel_count=4 sample_format=s16le"
            )
        channels = whole_number("channel_count", self.channel_count, 1, MAX_CHANNELS)
        written = str(self.sample_format).lower()
        kind = re.sub("[lb]e$", "", written)
        if kind not in _SUBTYPES or (kind == written) != (WIDTHS[_SUBTYPES[kind]] == 1):
            raise InputError(
                "sample_format: expected u8, s8, mulaw, alaw, s16le, s24le, s32le, f32le or f64le, "
                f"one of these with `be`, or ALSA's name such as S16_LE; not {self.sample_format!r}"
            )
        endian = "BIG" if written.endswith("be") else "LITTLE"
        return Pcm(self.rate(name), channels, _SUBTYPES[kind], endian)

    def check(self, name: str, rate: int, channels: int) -> None:
        """Refuse a statement that the sound's own header contradicts."""
        for key, found in (("sample_rate", rate), ("channel_count", channels)):
            if getattr(self, key) not in (None, found):
                raise InputError(
                    f"{name}: its header says {found}, not {key}={getattr(self, key)}; that key "
                    "is only for sound with no header"
                )


def whole_number(key: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, Real) or not low <= float(value) <= high or float(value) % 1:
        raise InputError(f"{key}: expected a whole number from {low} to {high}, not {value!r}")
    return int(float(value))


def begins_chunk(head: bytes, room: int) -> bool:
    """Whether the 8 bytes of `head`, the first of `room`, begin tags or notes, and not samples."""
    size = min(int.from_bytes(head[4:8], "little"), int.from_bytes(head[4:8], "big"))
    return head.startswith(_TAGS) or bool(_CHUNK_NAME.match(head) and size <= room - 8)


def is_padded(chunk: bytes) -> bool:
    """Whether a WAV file's `fmt ` chunk is arecord's for S24_LE, which libsndfile has to guess."""
    kind, channels, frame_size, bits = struct.unpack("<8xHH8xHH", chunk[:24].ljust(24, b"\0"))
    return (kind, bits, frame_size) == (1, 24, 4 * channels)
