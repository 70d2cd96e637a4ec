from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Frame, Video
from dswtorch.speakers.media.writing import write_video
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.tracker import track_mixture
from dswtorch.speakers.meetings.scene import Directions, Scene, View

TIMES = np.arange(45) / 15
CAMERA = Camera.from_fov(np.radians(70), (320, 240))
RIG = Rig(np.array([[0.05, 0, 0], [-0.05, 0.05, 0], [0, -0.05, 0]]), {"cam1": CAMERA})
HIDDEN = (TIMES > 1.05) & (TIMES < 1.95)


def walk(*sideways, x=2.0, z=0.0):
    """A mouth that passes the points `sideways` at even times."""
    y = np.interp(TIMES, np.linspace(0, TIMES[-1], len(sideways)), sideways)
    return np.column_stack([0 * y + x, y, 0 * y + z])


def boxes(mouths, camera=CAMERA, height=0.17):
    size = camera.intrinsics[1, 1] * height / camera.to_camera(mouths)[:, 2:]
    return np.tile(camera.project(mouths), 2) + size * [-0.4, -0.75, 0.4, 0.25]


def view(people, shown=TIMES >= 0, camera=CAMERA, video=None, height=0.17):
    found = np.stack([boxes(one, camera, height) for one in people], 1)[shown].reshape(-1, 4)
    found += np.random.default_rng(0).normal(0, 0.5, found.shape)
    time = TIMES[shown].repeat(len(people))
    return View(camera, TIMES, time, found, np.ones(len(time)), video and Video(video))


def voice(mouths, when=TIMES >= 0):
    return {"audio": Directions(RIG.centre, TIMES[when], RIG.azimuth(mouths)[when], TIMES[when])}


def film(path, people, colours):
    def frames():
        for index, time in enumerate(TIMES):
            picture = np.full((240, 320, 3), 150, np.uint8)
            for person, colour in zip(people, colours, strict=True):
                left, top, right, bottom = boxes(person)[index].round().astype(int)
                picture[top:bottom, left:right] = colour
            yield Frame(time, picture)

    write_video(path, frames(), 15)
    return path


def pixel_errors(tracks, track, mouths, name="cam1", camera=CAMERA):
    """(T,), infinite where the track has no row."""
    rows = tracks[tracks["track"] == track]
    errors, steps = np.full(len(TIMES), np.inf), (rows["time"] * 15).round().astype(int)
    found = rows[[f"{name}.u", f"{name}.v"]].to_numpy()
    errors[steps] = np.linalg.norm(found - camera.project(mouths)[steps], axis=1)
    return errors


def test_two_people_who_cross_keep_their_tracks():
    people = [walk(-0.8, 0.8), walk(0.8, -0.8, x=2.5)]
    tracks = track_mixture(Scene(RIG, views={"cam1": view(people)}))
    assert tracks["track"].nunique() == 2
    for track, person in enumerate(people, 1):
        assert pixel_errors(tracks, track, person).max() < 4


def test_the_voice_carries_a_speaker_who_turns_back_unseen():
    person = walk(-0.6, 0.2, -0.6)
    scene = Scene(RIG, voice(person), {"cam1": view([person], ~HIDDEN)})
    with_audio = pixel_errors(track_mixture(scene), 1, person).max()
    without = pixel_errors(track_mixture(scene, MixtureSettings(audio_weight=0)), 1, person).max()
    assert with_audio < 20 and without > 40


def test_colours_carry_a_speaker_who_turns_back_undetected(tmp_path):
    person = walk(-0.6, 0.2, -0.6)
    video = film(tmp_path / "cam1.mp4", [person], [(230, 20, 20)])
    scene = Scene(RIG, views={"cam1": view([person], ~HIDDEN, video=video)})
    assert pixel_errors(track_mixture(scene), 1, person).max() < 10


def test_colours_decide_who_is_who_when_two_people_swap_undetected(tmp_path):
    people = [walk(-0.1, -0.1, 0.1, 0.1), walk(0.1, 0.1, -0.1, -0.1)]
    video = film(tmp_path / "cam1.mp4", people, [(230, 20, 20), (20, 20, 230)])
    scene = Scene(RIG, views={"cam1": view(people, ~HIDDEN, video=video)})
    tracks = track_mixture(scene, MixtureSettings(appearance_weight=0))
    assert all(pixel_errors(tracks, n, one)[-1] < 4 for n, one in enumerate(people, 1))


@pytest.mark.parametrize(("filmed", "count"), [(True, 2), (False, 4)])
def test_people_who_come_back_are_known_by_their_colours(tmp_path, filmed, count):
    people = [walk(-0.5, -0.5, 0.5, 0.5), walk(0.5, 0.5, -0.5, -0.5)]
    video = film(tmp_path / "cam1.mp4", people, [(230, 20, 20), (20, 20, 230)]) if filmed else None
    scene = Scene(RIG, views={"cam1": view(people, ~HIDDEN, video=video)})
    tracks = track_mixture(scene, MixtureSettings(patience_s=0.2))
    assert tracks["track"].nunique() == count
    worst = [pixel_errors(tracks, track, people[0])[~HIDDEN].max() for track in (1, 2)]
    assert (min(worst) < 4) == filmed


def test_two_cameras_give_one_track_a_person_and_the_true_position():
    side = Camera.from_fov(np.radians(70), (320, 240), position=(2, -3, 0.5), yaw=np.pi / 2)
    people = [walk(-0.5, 0.0), walk(0.5, 0.7, x=2.8, z=0.3)]
    views = {"cam1": view(people, height=0.19), "cam2": view(people[::-1], camera=side)}
    tracks = track_mixture(Scene(RIG, views=views))
    assert tracks["track"].nunique() == 2
    for track, person in enumerate(people, 1):
        assert np.abs(tracks[tracks["track"] == track][[*"xyz"]] - person).max(axis=None) < 0.05
        assert pixel_errors(tracks, track, person, "cam2", side).max() < 4


def test_the_voice_corrects_the_depth_of_a_large_face():
    side = Camera.from_fov(np.radians(70), (320, 240), position=(2, -3, 0), yaw=np.pi / 2)
    person = walk(0.3, 0.3)
    scene = Scene(RIG, voice(person), {"cam1": view([person], camera=side, height=0.19)})
    heard, unheard = track_mixture(scene), track_mixture(replace(scene, directions={}))
    assert abs(heard["y"].median() - 0.3) < 0.1 < 0.3 < abs(unheard["y"].median() - 0.3)


def test_only_the_person_who_is_heard_is_speaking():
    people = [walk(-0.5, -0.5), walk(0.5, 0.5)]
    tracks = track_mixture(Scene(RIG, voice(people[1], HIDDEN), {"cam1": view(people)}))
    speaking = tracks[tracks["speaking"] == 1]
    assert set(speaking["track"]) == {2}
    np.testing.assert_allclose(speaking["time"], TIMES[HIDDEN], atol=1e-5)


def test_a_voice_alone_is_followed_through_180_degrees():
    person = walk(0.6, -0.6, x=-2.0)
    tracks = track_mixture(Scene(RIG, voice(person)))
    truth = np.interp(tracks["time"], TIMES, np.unwrap(RIG.azimuth(person)))
    assert set(tracks["track"]) == {1} and tracks["azimuth_deg"].abs().max() <= 180
    assert np.cos(np.radians(tracks["azimuth_deg"]) - truth).min() > np.cos(np.radians(3))


def test_a_voice_that_resumes_in_its_place_keeps_its_track():
    turns = np.where(HIDDEN[:, None], walk(2, 2), walk(0, 0))
    tracks = track_mixture(Scene(RIG, voice(turns)))
    assert tracks.groupby("track")["azimuth_deg"].median().round().to_dict() == {1: 0, 2: 45}
    assert tracks["track"].iloc[-1] == 1


@pytest.mark.parametrize("shown", [TIMES < 0, np.arange(len(TIMES)) % 9 == 0])
def test_no_faces_or_stray_ones_give_no_track(shown):
    tracks = track_mixture(Scene(RIG, views={"cam1": view([walk(0, 0)], shown)}))
    assert tracks.empty and {"time", "track", "azimuth_deg", "cam1.u"} <= set(tracks)


def test_the_shipped_settings_are_the_defaults_and_bad_ones_are_named():
    shipped = yaml.safe_load((Path(__file__).parents[4] / "conf/tracker/mixture.yaml").read_text())
    assert asdict(MixtureSettings()).items() <= shipped.items()
    with pytest.raises(InputError, match=r"tracker\.samples: expected 24 to 1000, not 3"):
        MixtureSettings(samples=3)
