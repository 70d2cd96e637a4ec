import pandas as pd
import pytest
import soundfile

from dswtorch import speakers
from dswtorch.cli.structure import main
from dswtorch.speakers.scenes.writing import write_scene
from tests.speakers.raw.walk import score, walk


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("walk"), walk(part=2.0, t60=0.0)
    write_scene(scene, folder)
    return scene, folder


def test_a_recording_gives_a_track_and_a_figure_that_are_not_overwritten(
    recorded, tmp_path, capsys
):
    scene, folder = recorded
    arguments = [f"video={folder}/video.mp4", f"audio={folder}/audio.wav", f"output_dir={tmp_path}"]
    main([*arguments, "width=60"])
    track = pd.read_csv(tmp_path / "track.csv")
    errors, right = score(scene, track.u, 240, track[["video.observing", "audio.observing"]])
    assert max(errors) < 2.5 and right[0] > 0.9 and right[1] > 0.8
    assert (tmp_path / "structure.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(arguments)
    assert "already exists" in capsys.readouterr().err


def test_a_video_without_sound_is_learned_alone(recorded, tmp_path, capsys):
    main([f"video={recorded[1]}/video.mp4", f"output_dir={tmp_path}", "width=40", "passes=1"])
    assert list(pd.read_csv(tmp_path / "track.csv")) == ["time", "u", "u_std", "video.observing"]
    printed = capsys.readouterr()
    assert "without sound" in printed.out and "has not converged" in printed.err
    with pytest.warns(UserWarning, match="has not converged"):
        track = speakers.structure(recorded[1] / "video.mp4", width=40, passes=1)
    pd.testing.assert_frame_equal(track, pd.read_csv(tmp_path / "track.csv"), check_dtype=False)


@pytest.mark.parametrize(
    ("channels", "setting", "message"),
    [
        ([0], "mode=smooth", "has one channel"),
        ([0, 0], "mode=smooth", "are copies"),
        ([0, 1], "channels=[1,3]", "two different numbers from 1 to 2"),
        ([0, 1], "max_spacing=20", "max_spacing: must be"),
    ],
)
def test_unusable_sound_is_refused(recorded, tmp_path, capsys, channels, setting, message):
    samples, rate = soundfile.read(recorded[1] / "audio.wav")
    soundfile.write(tmp_path / "a.wav", samples[:, channels], rate)
    files = [f"video={recorded[1]}/video.mp4", f"audio={tmp_path}/a.wav", f"output_dir={tmp_path}"]
    with pytest.raises(SystemExit):
        main([*files, setting])
    assert message in capsys.readouterr().err
