"""Sound that FFmpeg decodes. Nothing in this folder needs torch: see .ci/media."""

import numpy as np
import pytest
import soundfile

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.containers import track_channels
from dswtorch.speakers.media.decoders import open_sources
from dswtorch.speakers.media.pcm import Stated
from tests.speakers.recordings import blank_pictures, encode_sound, tones, write_media

pytestmark = pytest.mark.filterwarnings("error::dswtorch.errors.InputWarning")


def read(path):
    return np.vstack([np.hstack(list(one.pieces())) for one in open_sources(path, Stated())])


def order(path):
    return ((np.abs(np.fft.rfft(read(path), 48_000)).argmax(axis=1) - 40) / 10).round().tolist()


@pytest.mark.parametrize(("count", "layout"), [(3, "3.0"), (6, "5.1"), (8, "7.1")])
@pytest.mark.parametrize(
    ("codec", "suffix"), [("libopus", "opus"), ("aac", "m4a"), ("flac", "mka")]
)
def test_channels_come_back_in_the_order_that_ffmpeg_was_given(
    tmp_path, codec, suffix, count, layout
):
    path = encode_sound(tmp_path / f"a.{suffix}", [tones(count)], codec, layout)
    assert order(path) == list(range(count))


@pytest.mark.parametrize("count", [6, 8])
@pytest.mark.parametrize("form", [("OGG", "VORBIS"), ("OGG", "OPUS"), ("CAF", "ALAC_16")])
def test_channels_come_back_in_the_order_that_libsndfile_was_given(tmp_path, form, count):
    soundfile.write(tmp_path / "a", tones(count).T, 48_000, format=form[0], subtype=form[1])
    assert order(tmp_path / "a") == list(range(count))


def test_an_ogg_file_of_unknown_make_is_doubted(tmp_path):
    path = encode_sound(tmp_path / "a.opus", [tones(6)], "libopus", "5.1")
    data = bytearray(path.read_bytes().replace(b"Lav", b"Own").replace(b"ffmpeg", b"my own"))
    start = data.index(b"OggS", 1)
    end, data[start + 22 : start + 26], check = data.index(b"OggS", start + 1), bytes(4), 0
    for byte in data[start:end]:  # the checksum of the page with the tags
        check ^= byte << 24
        for _ in range(8):
            check = check << 1 ^ (0x104C11DB7 if check >> 31 else 0)
    data[start + 22 : start + 26] = check.to_bytes(4, "little")
    path.write_bytes(data)
    with pytest.warns(InputWarning, match="does not name its encoder"):
        assert order(path) == list(range(6))


@pytest.mark.parametrize(("codec", "name"), [("libopus", "a.opus"), ("aac", "a.m4a")])
def test_too_few_bits_for_the_delays_are_named(tmp_path, codec, name):
    noise = np.random.default_rng(0).normal(0, 0.1, (4, 48_000))
    read(encode_sound(tmp_path / name, [noise], codec, "quad", bit_rate=256_000))
    with pytest.warns(InputWarning, match="kbit/s a channel"):
        read(encode_sound(tmp_path / name, [noise], codec, "quad", bit_rate=48_000))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_wave64_that_was_written_to_a_pipe(tmp_path):
    data = bytearray(
        encode_sound(tmp_path / "a.w64", [tones(2)], "pcm_s16le", "stereo").read_bytes()
    )
    at = data.index(b"data") + 16
    data[16:24], data[at : at + 8] = b"\xff" * 8, b"\xff" * 7 + b"\x7f"
    (tmp_path / "a.w64").write_bytes(data)
    np.testing.assert_allclose(read(tmp_path / "a.w64"), tones(2), atol=1e-4)


@pytest.mark.parametrize(("codec", "name"), [("pcm_s24le", "a.mka"), ("wavpack", "a.wv")])
def test_sixteen_channels(tmp_path, codec, name):
    path = encode_sound(tmp_path / name, [tones(16)], codec, "hexadecagonal")
    assert order(path) == list(range(16))


def test_each_track_is_a_source(tmp_path):
    path = encode_sound(tmp_path / "a.mov", tones(6).reshape(3, 2, -1), "pcm_s16le", "stereo")
    assert (track_channels(path), order(path)) == ([2, 2, 2], list(range(6)))


def test_flac_that_was_written_to_a_pipe(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", tones(4).T, 48_000)
    path.write_bytes(path.read_bytes()[:22] + bytes(4) + path.read_bytes()[26:])  # no length
    np.testing.assert_allclose(read(path), tones(4), atol=1e-4)


def test_a_late_start_becomes_silence(tmp_path):
    samples = tones(4)[:, :8000].astype(np.float32)
    path = write_media(tmp_path / "a.mkv", blank_pictures(10), np.arange(10) / 10, samples, 0.25)
    np.testing.assert_array_equal(read(path), np.pad(samples, ((0, 0), (4000, 0))))


def test_what_is_no_sound_gets_its_cause(tmp_path):
    (tmp_path / "a.m4a").write_text("not sound")
    with pytest.raises(InputError, match=r"a.m4a: .*not a media file"):
        read(tmp_path / "a.m4a")
    with pytest.raises(InputError, match="has no sound"):
        read(write_media(tmp_path / "a.mp4", blank_pictures(1), [0]))
