"""Headers, bare samples and the choice of channels, in files and in pipes."""

import io
import struct
import warnings

import numpy as np
import pytest
import soundfile
import torch

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.rig import as_rig
from dswtorch.speakers.media.pcm import Stated
from dswtorch.speakers.media.pipe import SoundPipe
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.media.sound import Sound
from tests.speakers.recordings import SQUARE, encode_sound, tones

pytestmark = pytest.mark.filterwarnings("error::dswtorch.InputWarning")

WHOLE = np.random.default_rng(0).integers(-120, 120, (4000, 4))  # exact in every format
SAMPLES = (WHOLE.T / 128).astype(np.float32)
RIG = {"microphones": SQUARE}


def as_file(count=4000, kind="WAV", subtype="PCM_16", endian="FILE"):
    file = io.BytesIO()
    soundfile.write(file, SAMPLES.T[:count], 16_000, subtype, endian, kind)
    return file.getvalue()


def read(folder, data, name="a.wav", stated=None):
    (folder / name).write_bytes(data)
    return Sound(folder / name, stated).read().numpy()


class Dribble(io.BytesIO):
    def read1(self, size):
        return self.read(min(size, 701))


def piped(data, stated=None):
    return np.concatenate(list(SoundPipe(Dribble(data), stated or Stated(), "pipe")), axis=1)


def cut_off(count, *form):
    """All samples under the header of the first `count`, as a recorder leaves it that is killed."""
    whole = as_file(4000, *form)
    start = len(whole) - 4 * (len(whole) - len(as_file(3000, *form)))
    return as_file(count, *form)[:start] + whole[start:]


FORMS = [("WAV", "PCM_24"), ("WAV", "PCM_U8"), ("WAVEX", "PCM_32"), ("WAV", "FLOAT")]
OTHERS = [("RF64", "PCM_16"), ("W64", "PCM_16"), ("AIFF", "PCM_24"), ("AU", "PCM_16")]
OTHERS += [("WAV", "PCM_16", "BIG"), ("AIFF", "PCM_16", "LITTLE")]


@pytest.mark.parametrize("count", [0, 1000])
@pytest.mark.parametrize("form", FORMS + OTHERS, ids=" ".join)
def test_samples_beyond_the_stated_length_are_read(tmp_path, form, count):
    warnings.filterwarnings("ignore", ".*all of it is read")
    np.testing.assert_array_equal(read(tmp_path, cut_off(count, *form)), SAMPLES)
    if form in FORMS:
        np.testing.assert_array_equal(piped(cut_off(count, *form)), SAMPLES)


def test_a_wrong_length_is_named(tmp_path):
    with pytest.warns(InputWarning, match="a.wav: its header states 0.1 s, but the file holds 0.2"):
        read(tmp_path, cut_off(1600, "WAV"))
    with pytest.warns(InputWarning, match="past the length in its header"):
        piped(cut_off(1600, "WAV"))


@pytest.mark.parametrize("name", [b"LIST", b"id3 ", b"iXML", b"_PMX"])
def test_notes_after_the_samples_are_not_sound(tmp_path, name):
    data = as_file() + name + struct.pack("<I", 9000) + bytes(range(90)) * 100
    np.testing.assert_array_equal(read(tmp_path, data), SAMPLES)
    np.testing.assert_array_equal(piped(data), SAMPLES)


@pytest.mark.parametrize("size", [0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_header_that_was_written_to_a_pipe(tmp_path, size):
    data = as_file()[:40] + struct.pack("<I", size) + as_file()[44:]
    np.testing.assert_array_equal(read(tmp_path, data), SAMPLES)
    np.testing.assert_array_equal(piped(data), SAMPLES)


def test_one_wav_file_after_another(tmp_path):
    np.testing.assert_array_equal(piped(as_file() * 2), np.tile(SAMPLES, 2))
    np.testing.assert_array_equal(read(tmp_path, as_file() * 2), np.tile(SAMPLES, 2))


BARE = {
    "s16le": (WHOLE * 256).astype("<i2"),
    "S16_BE": (WHOLE * 256).astype(">i2"),
    "u8": (WHOLE + 128).astype("u1"),
    "s24le": (WHOLE * 2**16).astype("<i4")[..., None].view("u1")[..., :3],
    "S24_3LE": (WHOLE * 2**16).astype("<i4")[..., None].view("u1")[..., :3],
    "S24_LE": (WHOLE * 2**16 % 2**24).astype("<i4"),
    "s32be": (WHOLE * 2**24).astype(">i4"),
    "FLOAT_LE": (WHOLE / 128).astype("<f4"),
    "f64le": (WHOLE / 128).astype("<f8"),
}


@pytest.mark.parametrize("kind", BARE)
def test_bare_samples(tmp_path, kind):
    data, stated = BARE[kind].tobytes(), Stated(16_000, 4, kind)
    np.testing.assert_array_equal(read(tmp_path, data, "a.pcm", stated), SAMPLES)
    np.testing.assert_array_equal(piped(data, stated), SAMPLES)


def test_arecords_24_bits_in_4_bytes(tmp_path):
    header = as_file(subtype="PCM_32")[:44]
    data = header[:34] + struct.pack("<H", 24) + header[36:] + BARE["S24_LE"].tobytes()
    np.testing.assert_array_equal(read(tmp_path, data), SAMPLES)
    np.testing.assert_array_equal(piped(data), SAMPLES)


def test_a_header_counts_whatever_the_name(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, as_file(), "a.raw"), SAMPLES)


@pytest.mark.parametrize(
    ("data", "name", "stated", "cause"),
    [
        (BARE["s16le"].tobytes(), "a.RAW", Stated(16_000), "give its rate, channels and format"),
        (BARE["s16le"].tobytes(), "a.raw", Stated(16, 4, "s16le"), "sample_rate: expected"),
        (BARE["s16le"].tobytes(), "a.raw", Stated(16_000, 4, "s16"), "sample_format: expected"),
        (BARE["s16le"].tobytes(), "a.raw", Stated(16_000, 4, "f32le"), "absurdly large"),
        (as_file(), "a.wav", Stated(48_000), "its header says 16000"),
        # Read as bare samples, what is left of the header would shift the channels.
        (bytes(12) + as_file()[12:], "a.wav", Stated(16_000, 4, "s16le"), "not a media file"),
    ],
    ids=range(6),
)
def test_nothing_is_guessed(tmp_path, data, name, stated, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, data, name, stated)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "before any sound"),
        (as_file()[:30], "cut short"),
        (as_file(kind="FLAC"), "carries WAV or bare samples"),
        (BARE["s16le"].tobytes(), "has no header"),
        (as_file() + as_file(subtype="FLOAT"), "second WAV header"),
    ],
    ids=range(5),
)
def test_a_bad_pipe_gets_its_cause(data, cause):
    with pytest.raises(InputError, match=f"pipe: .*{cause}"):
        piped(data)


def order(sound):
    return ((np.abs(np.fft.rfft(sound.read(), 16_000)).argmax(axis=1) - 40) / 10).round().tolist()


def test_a_track_for_each_microphone(tmp_path):
    path = encode_sound(tmp_path / "a.mov", tones(4)[:, None], "pcm_s16le", "mono")
    assert order(open_recording(path, None, RIG).sound) == [0, 1, 2, 3]
    pair = {"microphones": SQUARE[:2], "channels": [4, 2]}
    assert order(open_recording(path, None, pair).sound) == [3, 1]


def test_channels_are_chosen_by_the_rig_or_over_its_head():
    audio, rig = (tones(6), 48_000), RIG | {"channels": [2, 3, 4, 5]}
    assert order(open_recording(audio, None, rig).sound) == [1, 2, 3, 4]
    assert order(open_recording(audio, None, as_rig(rig, [6, 1, 3, 2])).sound) == [5, 0, 2, 1]
    with pytest.raises(InputError, match=r"has 6 channels.*channels=\[2,3,4,5\]"):
        open_recording(audio, None, RIG)


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ([0, 1, 2, 3], "from 1"),
        ([1, 1, 2, 3], "twice"),
        ([1, 2], "names 2"),
        (4, "channel_count"),
        ([2, 3, 4, 7], "names number 7"),
    ],
)
def test_a_wrong_choice_of_channels(channels, cause):
    with pytest.raises(InputError, match=cause):
        open_recording((tones(6), 48_000), None, as_rig(RIG, channels))


def test_samples_in_memory_as_the_usual_readers_give_them():
    for audio in ((SAMPLES.T, 16e3), (torch.tensor(SAMPLES), 16_000), (16_000, BARE["s16le"])):
        np.testing.assert_array_equal(Sound(audio).read(), SAMPLES)
    np.testing.assert_array_equal(Sound(BARE["u8"], Stated(16_000)).read(), SAMPLES)
    with pytest.raises(InputError, match="need their rate"):
        Sound(SAMPLES)
