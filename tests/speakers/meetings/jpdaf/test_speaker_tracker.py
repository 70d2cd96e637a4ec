import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.calibration import describe_camera
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, write_rig
from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.scene import Directions, Scene, View

CAMERA = replace(Camera.from_fov(1.0, (360, 288), (-1.5, 0.5, 0.4)), fps=25.0)
RIG = Rig(np.array([[0.1, 0, 0], [-0.05, 0.08, 0], [-0.05, -0.08, 0]]))
TIME = np.arange(1, 76) / 25


def heard(*voices):
    """A scene of (times, degrees) for each voice, with 2° of noise."""
    rows = np.concatenate([np.column_stack(np.broadcast_arrays(*voice)) for voice in voices])
    time, degrees = rows[rows[:, 0].argsort()].T
    azimuth = np.radians(degrees + np.random.default_rng(0).normal(0, 2, len(time)))
    return Scene(RIG, {"audio": Directions(np.zeros(3), time, azimuth, time * np.nan)})


def turn(degrees):
    return np.abs((degrees + 180) % 360 - 180)


def mouths(time=TIME):
    """Two people who cross in the picture; the nearer one comes first."""
    return [
        np.c_[x + 0 * time, 0.5 + side * (0.4 * time - 0.6), z + 0 * time]
        for x, side, z in ((1.0, 1, 0.5), (2.2, -1, 0.55))
    ]


@pytest.fixture
def folder(tmp_path):
    """The far face is hidden as they cross. The near person speaks only in the first second."""
    boxes = []
    for number, mouth in enumerate(mouths()):
        (u, v), height = CAMERA.project(mouth).T, 56 / CAMERA.to_camera(mouth)[:, 2]
        sides = {"left": u - height / 3, "top": v - 0.75 * height, "right": u + height / 3}
        rows = pd.DataFrame({"time": TIME, **sides, "bottom": v + height / 4})
        boxes.append(rows[np.abs(TIME - 1.5) > 0.25] if number else rows)
    pd.concat(boxes).to_csv(tmp_path / "faces_cam1.csv", index=False)
    azimuth = np.degrees(RIG.azimuth(mouths()[0]))
    pd.DataFrame({"time": TIME, "azimuth_deg": azimuth})[:25].to_csv(
        tmp_path / "azimuths.csv", index=False
    )
    write_rig(RIG, tmp_path / "rig.yaml")
    (tmp_path / "cameras.json").write_text(json.dumps({"cam1": describe_camera(CAMERA)}))
    (tmp_path / "truth.csv").write_bytes(b"\0 not to be read")
    return tmp_path


@pytest.mark.parametrize("smooth", [True, False])
def test_two_voices_keep_their_tracks_across_the_back(smooth):
    paths = 150 + 20 * TIME, -60 + 0 * TIME
    tracks = track_speakers(heard(*((TIME, path) for path in paths)), Settings(smooth=smooth))
    assert tracks["track"].nunique() == 2 and tracks["azimuth_deg"].abs().max() <= 180
    for _, rows in tracks.groupby("track"):
        errors = [turn(rows["azimuth_deg"] - np.interp(rows["time"], TIME, path)) for path in paths]
        assert min(error.max() for error in errors) < 5 and len(rows) > 65


def test_without_smoothing_no_row_depends_on_the_future():
    scene, live = heard((TIME, 20 * TIME)), Settings(smooth=False)
    whole = scene.directions["audio"]
    cut = Directions(whole.origin, whole.time[:40], whole.azimuth[:40], whole.score[:40])
    early = track_speakers(replace(scene, directions={"audio": cut}), live)
    assert len(early) > 30
    pd.testing.assert_frame_equal(early, track_speakers(scene, live)[: len(early)])


def test_a_speaker_who_resumes_keeps_the_number_and_a_long_silence_has_no_rows():
    tracks = track_speakers(heard((TIME[:25], 40), (TIME[:25] + 2, -90), (TIME[:25] + 5, 40)))
    assert tracks["track"].max() == 2
    assert not tracks.query("track == 1")["time"].between(1.5, 4.5).any()


def test_twin_tracks_merge():
    tracks = track_speakers(heard((TIME, 40), (TIME[:8], 42)))
    assert tracks.query("time > 1").groupby("time").size().eq(1).all()


def test_clutter_alone_gives_no_track():
    rng = np.random.default_rng(1)
    assert track_speakers(heard((rng.choice(TIME, 40), rng.uniform(-180, 180, 40)))).empty


def test_faces_are_followed_through_silence_and_hiding(folder):
    tracks = track_speakers(read_scene(folder))
    assert tracks.groupby("track").size().tolist() == [75, 75]
    for (_, rows), mouth in zip(tracks.groupby("track"), mouths()[::-1], strict=True):
        assert np.abs(rows[["cam1.u", "cam1.v"]].to_numpy() - CAMERA.project(mouth)).max() < 3
        assert turn(rows["azimuth_deg"] - np.degrees(RIG.azimuth(mouth))).max() < 4
    speaking = tracks.pivot(index="time", columns="track", values="speaking")
    assert speaking.loc[0.3:0.9, 2].min() > 0.5 > speaking.loc[1.5:].max(axis=None)


@pytest.mark.parametrize("voiced", [True, False])
def test_a_face_that_is_hidden_for_seconds_keeps_its_track_and_its_place(tmp_path, voiced):
    time = np.arange(1, 126) / 25
    mouth = np.c_[1.2 + 0 * time, 0.3 * time - 0.25, 0.5 + 0 * time]
    pixels, height = CAMERA.project(mouth), 56 / CAMERA.to_camera(mouth)[:, 2:]
    boxes = np.c_[pixels - height * [1 / 3, 3 / 4], pixels + height * [1 / 3, 1 / 4]]
    shown = np.abs(time - 2.5) > 1.2
    view = View(CAMERA, time, time[shown], boxes[shown], time[shown] * np.nan)
    voices = heard((time, np.degrees(RIG.azimuth(mouth)))).directions if voiced else {}
    scene = Scene(replace(RIG, cameras={"cam1": CAMERA}), voices, {"cam1": view})
    tracks = track_speakers(scene)
    assert tracks["track"].tolist() == [1] * 125
    assert turn(tracks["azimuth_deg"] - np.degrees(RIG.azimuth(mouth))).max() < 5
    assert np.abs(tracks[["cam1.u", "cam1.v"]].to_numpy() - pixels).max() < 10
    cautious = track_speakers(scene, Settings(guess_s=1.0))
    assert cautious["cam1.u"].isna().tolist() == (np.abs(time - 2.5) < 1).tolist()


def test_two_voices_that_take_turns_do_not_draw_one_track_to_and_fro():
    turns = (TIME // 0.4) % 2 == 0
    tracks = track_speakers(heard((TIME[turns], 180), (TIME[~turns], -135)))
    assert tracks["track"].nunique() == 2
    assert (
        np.minimum(turn(tracks["azimuth_deg"] - 180), turn(tracks["azimuth_deg"] + 135)).max() < 8
    )


def test_the_order_of_rows_does_not_matter(folder):
    expected = track_speakers(read_scene(folder))
    for path in (folder / "azimuths.csv", folder / "faces_cam1.csv"):
        pd.read_csv(path, dtype=str).sample(frac=1, random_state=0).to_csv(path, index=False)
    pd.testing.assert_frame_equal(track_speakers(read_scene(folder)), expected)


@pytest.mark.parametrize(("absent", "count"), [("azimuths.csv", 2), ("faces_cam1.csv", 1)])
def test_a_stream_may_be_empty_or_absent(folder, absent, count):
    (folder / absent).write_text((folder / absent).read_text().splitlines()[0])
    assert track_speakers(read_scene(folder))["track"].nunique() == count
    (folder / absent).unlink()
    assert track_speakers(read_scene(folder))["track"].nunique() == count


def test_no_speakers(folder):
    for path in (folder / "azimuths.csv", folder / "faces_cam1.csv"):
        path.write_text(path.read_text().splitlines()[0])
    tracks = track_speakers(read_scene(folder))
    assert tracks.empty and {"time", "track", "azimuth_deg", "cam1.u"} <= set(tracks)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("azimuths.csv", "time,azimuth_deg\n900,10\n901,20", "clocks do not overlap.*900"),
        ("faces_cam1.csv", "time,left,top,right,bottom\n1,50,50,20,30", "row 2.*not a width"),
        ("faces_cam1.csv", "time,left,top,right,bottom\n1,50,,60,70", "row 2.*top.*is empty"),
        ("faces_cam1.csv", "time,left,top,right,bottom\n1,900,50,920,70", "outside the calibrated"),
        ("faces_cam1.csv", "time,left,top,right,bottom\n1,.1,.1,.2,.2", "give pixels"),
        ("faces_cam2.csv", "time,left,top,right,bottom", "camera 'cam2'"),
        ("rig.yaml", "camera: {fov_deg: 61}", "must list the `microphones`"),
    ],
)
def test_bad_files_are_named(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_scene(folder)
