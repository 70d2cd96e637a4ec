import numpy as np
import pandas as pd
import pytest

from dswtorch.cli.track import main
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.meetings.scoring import score_tracks
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scene import Room, Scene, Talker
from dswtorch.speakers.scenes.writing import write_scene
from tests.speakers.recordings import SQUARE

CAMERA = Camera.from_fov(1.1, (240, 180))
MOUTHS = np.array([[1.1, 0.35, 0.0], [1.1, -0.35, 0.0]])


@pytest.fixture
def azimuths(tmp_path):
    rows = pd.DataFrame({"time": np.arange(20) / 25, "azimuth_deg": 30})
    rows.to_csv(tmp_path / "azimuths.csv", index=False)
    return ["tracker=jpdaf", f"input={tmp_path}", f"output={tmp_path}/tracks.csv"]


def test_a_recording_gives_tracks_and_an_overlay(tmp_path):
    talkers = [
        Talker(synthetic_actor(seed, turning=0), np.r_[0, mouth][None], speaks=speaks)
        for seed, mouth, speaks in zip((1, 2), MOUTHS, ([(0.2, 1.5)], []), strict=True)
    ]
    folder = tmp_path / "scene"
    write_scene(Scene(Rig(SQUARE, {"cam1": CAMERA}), talkers, 1.5, 10, Room(t60=0.15)), folder)
    inputs = [f"audio={folder}/audio.wav", f"video={folder}/video.mp4", f"rig={folder}/rig.yaml"]
    main(["tracker=jpdaf", *inputs, f"output={tmp_path}/t.csv", f"overlay={tmp_path}/o.mp4"])

    people = pd.read_csv(tmp_path / "t.csv").groupby("track").mean().sort_values("cam1.u")
    pixels = CAMERA.project(MOUTHS)
    np.testing.assert_allclose(people[["cam1.u", "cam1.v"]], pixels, atol=5)
    np.testing.assert_allclose(people["azimuth_deg"], [17.7, -17.7], atol=2)
    assert people["speaking"].iloc[0] > 0.5 > people["speaking"].iloc[1]

    drawn, plain = (
        list(Video(path).frames(colour=True)) for path in (tmp_path / "o.mp4", folder / "video.mp4")
    )
    assert len(drawn) == len(plain)
    change = np.abs(drawn[8].picture.astype(int) - plain[8].picture).max(-1)
    for u, v in pixels.astype(int):
        assert change[v - 8 : v + 8, u - 8 : u + 8].max() > 60
    assert change[:20].max() < 40


@pytest.mark.parametrize("setting", ["tracker.weights=0.5", "tracker.smooth=false"])
def test_a_folder_of_azimuths(azimuths, tmp_path, setting):
    main([*azimuths, setting])
    tracks = pd.read_csv(tmp_path / "tracks.csv")
    assert list(tracks)[:3] == ["time", "track", "azimuth_deg"] and tracks.notna().all(axis=None)
    assert set(tracks["track"]) == {1} and tracks["azimuth_deg"].eq(30).all()
    assert (tracks["audio.weight"].iloc[-1] == 0.5) == ("weights" in setting)
    assert (tracks["time"].min() > 0) == ("smooth" in setting)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("overlay=out.mp4", "has no video"),
        ("audio=a.wav", "or input="),
        ("checkpoint=best.ckpt", "is for one speaker"),
        ("tracker.patience_s=-1.0", "must be a positive number"),
        ("tracker.weights=absent.pt", "no such file"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(azimuths, tmp_path, capsys, extra, message):
    with pytest.raises(SystemExit):
        main([*azimuths, extra])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "tracks.csv").exists()


def test_three_real_speakers(shared_data, tmp_path):
    pytest.importorskip("motmetrics")
    folder = shared_data / "av163/seq45"
    main(["tracker=jpdaf", f"input={folder}", f"output={tmp_path}/tracks.csv"])
    scores = score_tracks(tmp_path / "tracks.csv", folder)["cam1_px"]
    assert scores["mota"] > 0.9 and scores["idf1"] > 0.65
