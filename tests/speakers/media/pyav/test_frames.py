from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.media.decoders import open_sources
from dswtorch.speakers.media.frames import Frame, Video
from dswtorch.speakers.media.pcm import Stated
from dswtorch.speakers.media.writing import write_video
from tests.speakers.recordings import blank_pictures, set_display_matrix, write_media


def test_uneven_time_stamps_are_kept_and_shifted_to_the_audio_clock(tmp_path):
    times = np.array([0, 0.04, 0.2, 0.23, 1.0])
    video = Video(write_media(tmp_path / "é a.mkv", blank_pictures(5), times), start_time=2.0)
    np.testing.assert_allclose([frame.time for frame in video.frames()], times + 2)


def spot(picture):
    """Where the bright pixels are, from the picture's middle."""
    down, across = np.nonzero(picture > 128)
    return np.array([across.mean(), down.mean()]) - (np.array(picture.shape[::-1]) - 1) / 2


SPOTTED = np.zeros((48, 64), np.uint8)
SPOTTED[12:20, 44:52] = 255  # at (16, -8)
SIGNS = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
MATRICES = [(a, 0, 0, d) for a, d in SIGNS] + [(0, b, c, 0) for b, c in SIGNS]


@pytest.mark.parametrize(
    ("a", "b", "c", "d"), [*MATRICES, (0.8, 0.6, -0.6, 0.8), (-0.8, 0.6, 0.6, 0.8), (2, 0, 0, 1)]
)
def test_every_display_matrix_is_obeyed(tmp_path, a, b, c, d):
    video = Video(set_display_matrix(write_media(tmp_path / "a.mp4", [SPOTTED], [0]), a, b, c, d))
    (frame,) = video.frames()
    assert frame.picture.shape[::-1] == video.size
    assert spot(frame.picture) == pytest.approx([16 * a - 8 * c, 16 * b - 8 * d], abs=0.5)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize(("shape", "size"), [("3/2", (96, 48)), ("2/3", (64, 72))])
def test_pixels_are_made_square(tmp_path, suffix, shape, size):
    video = Video(write_media(tmp_path / f"a.{suffix}", [SPOTTED], [0], shape=Fraction(shape)))
    assert video.size == size
    assert spot(next(video.frames()).picture) == pytest.approx([size[0] / 4, -size[1] / 6], abs=0.5)


@pytest.mark.parametrize("calibrated_at", [(48, 64), (48, 96)])
def test_a_calibration_fits_stretched_pixels_as_stored_or_as_shown(tmp_path, calibrated_at):
    path = write_media(tmp_path / "a.mp4", [SPOTTED], [0], shape=Fraction(3, 2))
    video = Video(set_display_matrix(path, 0, 1, -1, 0))
    camera = replace(Camera.from_fov(1.0, calibrated_at), calibrated=True)
    corner = camera.back_project(np.array([[-0.5, -0.5]]))
    assert video.size == (48, 96)
    np.testing.assert_allclose(video.fit(camera).project(corner), [[-0.5, -0.5]])


def write_h264(path, settings="", tracks=1):
    with av.open(str(path), "w") as container:
        options = {"x264-params": settings}
        streams = [container.add_stream("libx264", 25, options) for _ in range(tracks)]
        for stream in streams:
            stream.codec_context.height, stream.codec_context.width = SPOTTED.shape
        for stream in streams:
            frame = av.VideoFrame.from_ndarray(SPOTTED, "gray")
            container.mux([*stream.encode(frame), *stream.encode()])
    return path


def test_a_margin_that_players_cut_off_is_cut_off(tmp_path):
    video = Video(write_h264(tmp_path / "a.mp4", "crop-rect=12,0,0,0"))
    assert video.size == (52, 48)
    assert spot(next(video.frames()).picture) == pytest.approx([10, -8], abs=0.5)


@pytest.mark.parametrize(
    ("settings", "tracks", "doubt"), [("frame-packing=3", 1, "two eyes"), ("", 2, "2 tracks")]
)
def test_a_file_with_two_views_is_doubted(tmp_path, settings, tracks, doubt):
    with pytest.warns(InputWarning, match=doubt):
        Video(write_h264(tmp_path / "a.mp4", settings, tracks))


@pytest.mark.filterwarnings("error::dswtorch.errors.InputWarning")
def test_a_file_that_says_it_is_a_panorama_is_no_pinholes(tmp_path):
    data = bytearray(write_h264(tmp_path / "a.mp4").read_bytes())
    tags = {"Spherical": "true", "Stitched": "true", "StitchingSoftware": "a"}
    tags["ProjectionType"] = "equirectangular"
    text = "".join(f"<GSpherical:{key}>{value}</GSpherical:{key}>" for key, value in tags.items())
    box = b"uuid" + bytes.fromhex("ffcc8263f8554a938814587a02521fdd") + text.encode()
    for name in (b"moov", b"trak"):  # each grows by the box, which goes first in the track
        at = data.rindex(name)
        data[at - 4 : at] = (int.from_bytes(data[at - 4 : at]) + 4 + len(box)).to_bytes(4)
    data[at + 4 : at + 4] = (4 + len(box)).to_bytes(4) + box
    (tmp_path / "a.mp4").write_bytes(data)
    Video(tmp_path / "a.mp4").fit(Camera.from_fov(6.0, lens="equirectangular"))
    with pytest.warns(InputWarning, match="lens: equirectangular"):
        Video(tmp_path / "a.mp4").fit(Camera.from_fov(1.0))


def test_tags_in_an_old_encoding_do_no_harm(tmp_path):
    path = write_media(tmp_path / "a.avi", blank_pictures(2), [0, 0.04])
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"B\xfcro"))
    assert len(list(Video(path).frames())) == 2


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "avi"])
def test_a_truncated_video_is_refused(tmp_path, suffix):
    pictures = np.random.default_rng(0).integers(0, 255, (75, 48, 64), np.uint8)
    path = write_media(tmp_path / f"a.{suffix}", pictures, np.arange(75) / 25)
    assert Video(path).count == 75
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        Video(path)


@pytest.mark.filterwarnings("ignore:.*kbit/s a channel")
@pytest.mark.parametrize("start", [0.5, -0.25])
def test_written_sound_stays_in_step_with_the_picture(tmp_path, start):
    click = np.zeros((4, 44_100 * 2), np.float32)
    click[:, 44_100:44_110] = 0.9
    sound = SimpleNamespace(recorded_rate=44_100, channels=4, recorded_blocks=lambda: [click])
    frames = [Frame(start + k / 10, np.zeros((49, 65, 3), np.uint8)) for k in range(15)]
    write_video(tmp_path / "out.mp4", frames, 10, sound)
    (written,) = open_sources(tmp_path / "out.mp4", Stated())
    heard = np.hstack(list(written.pieces())).argmax() / written.rate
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
