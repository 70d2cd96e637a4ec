"""Sound from a pipe, as WAV or as bare samples, in whatever blocks it arrives."""

import io
import warnings
from collections.abc import Iterator

import numpy as np
import soundfile

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.pcm import UNKNOWN_SIZE, WIDTHS, Pcm, Stated, begins_chunk, is_padded

_MAX_HEADER = 2**24  # bytes; a recorder may store a picture before the samples
_MAX_NOTES = 2**20  # bytes of a chunk after the samples
_OTHER_FILES = (b"fLaC", b"OggS", b"FORM", b"caff", b"riff", b"RIFX", b".snd", b"\x1aE\xdf\xa3")


class SoundPipe:
    """Reads the header at once, waiting for it if need be. Iterate for the samples (C, N)."""

    def __init__(self, stream: io.BufferedIOBase, stated: Stated, name: str) -> None:
        self.name, self._stream, self._held = name, stream, b""
        self._left: int | None = None  # bytes until the end that the header states
        self._is_open_ended = True
        if not (head := self._peek(12)):
            raise InputError(f"{name}: ended before any sound came")
        if head.startswith(_OTHER_FILES) or head[4:8] == b"ftyp":
            raise InputError(
                f"{name}: a pipe carries WAV or bare samples; decode this with "
                "`ffmpeg -i FILE -f wav -`, or name its file"
            )
        self.pcm = self._header() if _is_wave(head) else stated.pcm(name)
        stated.check(name, self.pcm.rate, self.pcm.channels)

    def __iter__(self) -> Iterator[np.ndarray]:
        size = self.pcm.frame_size
        while len(self._peek(size)) == size:
            if self._left is not None and self._left < size:
                self._pass_stated_end()
                continue
            count = min(len(self._held), self._left or len(self._held)) // size * size
            self._left = None if self._left is None else self._left - count
            yield self.pcm.decode(self._take(count))

    def _pass_stated_end(self) -> None:
        """Skip notes, and the next header if one follows, as arecord writes one every 2 GB."""
        left, self._left = self._left or 0, None
        for pad in dict.fromkeys((left, left + 1, 0)):
            if begins_chunk(self._peek(pad + 8)[pad:], _MAX_NOTES):
                self._take(pad)
                break
        else:
            if not self._is_open_ended:
                message = f"{self.name}: goes on past the length in its header; all of it is read"
                warnings.warn(message, InputWarning, stacklevel=2)
            return
        while len(head := self._peek(12)) == 12 and not _is_wave(head):
            size = int.from_bytes(head[4:8], "little")
            self._take(8 + min(size + size % 2, _MAX_HEADER))
        if len(head) < 12:
            self._held = b""
        elif self._header() != self.pcm:
            raise InputError(f"{self.name}: a second WAV header changes the rate or the channels")

    def _header(self) -> Pcm:
        self._take(12)
        chunks, passed = {}, 0
        while len(head := self._take(8)) == 8 and head[:4] != b"data":
            size = int.from_bytes(head[4:], "little")
            if (passed := passed + 8 + size) > _MAX_HEADER:
                break
            chunks[head[:4]] = head + self._take(size + size % 2)
        # The format alone, under a header of our own, since the stated lengths mean nothing.
        form = chunks.get(b"fmt ", b"") if head.startswith(b"data") and len(head) == 8 else b""
        body = b"WAVE" + form + b"data" + bytes(4)
        try:
            info = soundfile.info(io.BytesIO(b"RIFF" + len(body).to_bytes(4, "little") + body))
        except soundfile.LibsndfileError:
            raise InputError(f"{self.name}: its WAV header is damaged or cut short") from None
        if info.subtype not in WIDTHS:
            raise InputError(f"{self.name}: is compressed ({info.subtype}); send plain samples")
        self._left = int.from_bytes(head[4:], "little")
        self._is_open_ended = not 0 < self._left < UNKNOWN_SIZE
        self._left = self._left or None
        return Pcm(info.samplerate, info.channels, "24_IN_32" if is_padded(form) else info.subtype)

    def _peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end. More may be held, if they were there."""
        while len(self._held) < count and (more := self._stream.read1(max(count, 2**20))):
            self._held += more
        return self._held[:count]

    def _take(self, count: int) -> bytes:
        taken = self._peek(count)
        self._held = self._held[count:]
        return taken


def _is_wave(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE"
