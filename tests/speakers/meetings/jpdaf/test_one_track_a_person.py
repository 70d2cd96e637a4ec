"""Who exists and who is who, on drawn measurements and on real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, read_rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings import signatures
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.recording import Detectors, measure_scene
from dswtorch.speakers.meetings.scene import Directions, Scene, View

CAMERA = Camera.from_fov(1.0, (360, 288), (-1.5, 0.5, 0.4))
RIG = Rig(np.array([[0.1, 0, 0], [-0.05, 0.08, 0], [-0.05, -0.08, 0]]))


def span(start, stop):
    return np.arange(round(25 * start), round(25 * stop)) / 25


def heard(*voices):
    """From (times, degrees, score, pitch in hertz) for each voice; pitch 0 has no timbre."""
    rows = np.concatenate([np.column_stack(np.broadcast_arrays(*voice)) for voice in voices])
    time, degrees, score, pitch = rows[rows[:, 0].argsort(kind="stable")].T
    rng = np.random.default_rng(0)
    azimuth = np.radians(degrees + rng.normal(0, 2, len(time)))
    pulses = (np.outer(pitch, np.arange(signatures.FRAME)) / 16000) % 1
    timbre = signatures.timbre(pulses - 0.5 + rng.normal(0, 0.01, pulses.shape))
    timbre *= pitch[:, None] > 0
    return Scene(RIG, {"audio": Directions(np.zeros(3), time, azimuth, score, timbre=timbre)})


def seen(frames, time, y):
    """A face that is `y` metres to the side at `time`."""
    mouth = np.c_[1.2 + 0 * time, y + 0 * time, 0.5 + 0 * time]
    pixels, height = CAMERA.project(mouth), 56 / CAMERA.to_camera(mouth)[:, 2:]
    boxes = np.c_[pixels - height * [1 / 3, 3 / 4], pixels + height * [1 / 3, 1 / 4]]
    return View(CAMERA, frames, time, boxes, time * np.nan)


def number_at(tracks, time):
    return tracks["track"][np.isclose(tracks["time"], time)].item()


@pytest.mark.parametrize("smooth", [True, False])
def test_an_echo_that_never_leads_gets_no_track(smooth):
    time = span(0, 10)
    tracks = track_speakers(
        heard((time, 40, 0.8, 0), (time, -100, 0.4, 0)), Settings(smooth=smooth)
    )
    assert set(tracks["track"]) == {1} and (tracks["azimuth_deg"] - 40).abs().max() < 5


@pytest.mark.parametrize("smooth", [True, False])
def test_a_seat_keeps_its_number_through_a_long_pause(smooth):
    scene = heard((span(0, 2), 40, 1, 0), (span(2, 5), -90, 1, 0), (span(30, 32), 40, 1, 0))
    tracks = track_speakers(scene, Settings(smooth=smooth))
    assert [number_at(tracks, time) for time in (1, 4.8, 31)] == [1, 2, 1]


def test_two_who_changed_seats_are_known_by_their_voices():
    turns = (0, 0, 110), (4, 90, 230), (20, -150, 230), (24, -70, 110)
    scene = heard(*((span(start, start + 3), place, 1, pitch) for start, place, pitch in turns))
    tracks = track_speakers(scene)
    assert [number_at(tracks, start + 2.8) for start, *_ in turns] == [1, 2, 2, 1]


def test_a_walker_whose_direction_jumps_stays_one_person():
    time = span(0, 12)
    way = 15 * time + 24 * ((time > 4) & (time < 8))
    assert set(track_speakers(heard((time, way, 1, 140)))["track"]) == {1}


@pytest.mark.parametrize("smooth", [True, False])
def test_seated_neighbours_who_take_turns_stay_two(smooth):
    time = span(0, 12)
    scene = heard((time, 20 * (time // 1.5 % 2), 1, 0))
    places = track_speakers(scene, Settings(smooth=smooth)).groupby("track")["azimuth_deg"]
    assert len(places) == 2 and (places.max() - places.min()).max() < 8


def test_a_head_is_followed_before_its_face_shows_but_is_nobody_without_one():
    time, rig = span(0, 4), replace(RIG, cameras={"cam1": CAMERA})
    turned = seen(time, time[:75], 0.2 * time[:75])
    view = replace(seen(time, time[75:], 0.2 * time[75:]), turned=turned)
    tracks = track_speakers(Scene(rig, views={"cam1": view}))
    assert set(tracks["track"]) == {1} and tracks["cam1.u"].count() >= 98
    faceless = replace(seen(time, time[:0], 0), turned=turned)
    assert track_speakers(Scene(rig, views={"cam1": faceless})).empty


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("fault", ["biased", "random"])
def test_a_bad_array_does_not_move_a_face_in_the_picture(smooth, fault):
    time, settings = span(0, 4), Settings(smooth=smooth)
    view = seen(time, time, 0.2 * time)
    wrong = {
        "biased": np.degrees(np.arctan2(0.2 * time, 1.2)) + 12,
        "random": np.random.default_rng(0).uniform(-40, 80, len(time)),
    }[fault]
    scene = replace(heard((time, wrong, 1, 0)), views={"cam1": view})
    rows = track_speakers(scene, settings).dropna(subset="cam1.u")
    assert rows["track"].nunique() == 1 and len(rows) > 90
    true = view.mouths[(rows["time"] * 25).round().astype(int)]
    assert np.abs(rows[["cam1.u", "cam1.v"]].to_numpy() - true).max() < 2


@pytest.mark.parametrize("name", ["1source", "2source", "3source090180"])
def test_real_voices_in_a_noisy_room(shared_data, name):
    folder = shared_data / "aira" / name
    scene = measure_scene(
        open_recording(folder / "audio.flac", None, read_rig(folder / "rig.yaml"))
    )
    tracks, voices = track_speakers(scene), np.loadtxt(folder / "sources.txt", ndmin=1)
    near = np.abs((tracks["azimuth_deg"].to_numpy() - voices[:, None] + 180) % 360 - 180) < 20
    assert tracks["track"].nunique() == len(voices) and near.any(0).mean() > 0.9
    assert all(tracks["time"][own].nunique() > 0.8 * len(scene.times) for own in near)


@pytest.mark.parametrize(("name", "people"), [("classroom", 4), ("two_heads", 2)])
def test_real_faces(shared_data, name, people):
    rig = read_rig(shared_data / "faces/rig.yaml")
    yunet = Detectors(face_file=shared_data / "yunet/yunet_n_640_640.onnx")
    scene = measure_scene(open_recording(None, shared_data / f"faces/{name}.mp4", rig), yunet)
    assert track_speakers(scene)["track"].value_counts().tolist() == [len(scene.times)] * people


def test_a_network_s_weight_is_what_the_update_uses():
    """Each 40 ms step shares most of its 128 ms of sound, which training has allowed for."""
    scene = heard((span(0, 2), 40, 1, 0))
    by_network = track_speakers(scene, weigher=lambda *given: 40 / 128 * given[2].watched.double())
    np.testing.assert_allclose(by_network, track_speakers(scene, Settings(weights=1.0)), atol=1e-6)
