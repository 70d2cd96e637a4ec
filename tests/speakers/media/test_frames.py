import numpy as np
import pytest
import soundfile

from dswtorch.errors import InputError
from dswtorch.speakers.media.frames import Frame, Video
from dswtorch.speakers.media.sound import Sound
from dswtorch.speakers.media.writing import write_video
from tests.speakers.recordings import blank_pictures, write_media


def test_uneven_time_stamps_are_kept_and_shifted_to_the_audio_clock(tmp_path):
    times = np.array([0, 0.04, 0.2, 0.23, 1.0])
    video = Video(write_media(tmp_path / "é a.mkv", blank_pictures(5), times), start_time=2.0)
    np.testing.assert_allclose([frame.time for frame in video.frames()], times + 2)


def test_a_rotation_tag_turns_the_picture(tmp_path):
    picture = np.zeros((48, 64), np.uint8)
    picture[:16, -16:] = 255  # top right, which a quarter turn counter-clockwise takes to top left
    video = Video(write_media(tmp_path / "a.mp4", [picture], [0], rotation=90))
    assert video.size == (48, 64)
    assert next(video.frames()).picture[:12, :12].min() > 200


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "avi"])
def test_a_truncated_video_is_refused(tmp_path, suffix):
    pictures = np.random.default_rng(0).integers(0, 255, (75, 48, 64), np.uint8)
    path = write_media(tmp_path / f"a.{suffix}", pictures, np.arange(75) / 25)
    assert Video(path).count == 75
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        Video(path)


@pytest.mark.parametrize("start", [0.5, -0.25])
def test_written_sound_stays_in_step_with_the_picture(tmp_path, start):
    click = np.zeros((44_100 * 2, 4))
    click[44_100:44_110] = 0.9
    soundfile.write(tmp_path / "a.wav", click, 44_100)
    frames = [Frame(start + k / 10, np.zeros((49, 65, 3), np.uint8)) for k in range(15)]
    write_video(tmp_path / "out.mp4", frames, 10, Sound(tmp_path / "a.wav"))
    heard = Sound(tmp_path / "out.mp4").read()[0].argmax() / 16_000
    assert heard == pytest.approx(1 - start, abs=0.005)
    times = [frame.time for frame in Video(tmp_path / "out.mp4").frames()]
    np.testing.assert_allclose(times, np.arange(15) / 10, atol=1e-3)


def test_a_failure_while_writing_leaves_nothing(tmp_path):
    def frames():
        yield Frame(0.0, np.zeros((48, 64, 3), np.uint8))
        raise InputError("damaged")

    with pytest.raises(InputError):
        write_video(tmp_path / "out.mp4", frames(), 10)
    assert not list(tmp_path.iterdir())
