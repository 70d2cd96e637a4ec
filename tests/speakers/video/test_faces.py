import math

import cv2
import numpy as np
import pytest

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.pictures import render_frames
from dswtorch.speakers.scenes.scene import Scene, Talker
from dswtorch.speakers.video.faces import ViolaJones, YuNet
from dswtorch.speakers.video.following import FaceFollower
from dswtorch.speakers.video.measurements import Seen, SpeakerChoice, measure_heads, symmetry
from tests.speakers.recordings import SQUARE

CAMERA = Camera.from_fov(math.radians(61), (320, 240))
RIG = Rig(SQUARE, {"cam1": CAMERA})


@pytest.fixture(scope="module")
def actor():
    return synthetic_actor(0, turning=0.0)


def grey(scene):
    return [Frame(t, cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)) for t, rgb in render_frames(scene)]


def find_faces(frames, detector):
    follow = FaceFollower(detector)
    return [(time, picture, follow(time, picture)) for time, picture in frames]


def azimuths(scene, faces, voice=np.nan):
    choose = SpeakerChoice()
    pictures = [measure_heads(*frame, scene.rig.camera(), scene.rig) for frame in faces]
    chosen = [(seen, choose(seen, math.degrees(voice))) for seen in pictures]
    return np.array([np.nan if index is None else seen.rows[index, 0] for seen, index in chosen])


def test_a_walking_face_is_followed_lost_and_found_elsewhere(actor):
    walk = np.array([[0, 1.2, -0.5, 0], [3, 1.4, 0.6, 0.1]])
    scene = Scene(RIG, [Talker(actor, walk, hidden=[(1.0, 2.0)])], duration=3, fps=10)
    error = azimuths(scene, find_faces(grey(scene), ViolaJones())) - scene.truth()["azimuth_deg"]
    assert error[11:19].isna().all()
    assert (np.abs([*error[:9], *error[24:]]) < 1).all()


def test_a_camera_beside_the_array_gives_the_azimuth_from_the_array(actor):
    rig = Rig(SQUARE, {"cam1": Camera.from_fov(1.0, (320, 240), (0, 0.5, 0))})
    scene = Scene(rig, [Talker(actor, np.array([[0, 1.3, 0.5, 0]]))], duration=0.1, fps=10)
    found = azimuths(scene, find_faces(grey(scene), ViolaJones()))
    assert found[0] == pytest.approx(math.degrees(math.atan2(0.5, 1.3)), abs=3.5)


def test_of_two_faces_the_voice_chooses_and_otherwise_the_nearer(actor):
    near, far = (Talker(actor, np.array([[0, x, y, 0]])) for x, y in ((1.1, 0.3), (1.4, -0.4)))
    scene = Scene(RIG, [near, far], duration=0.5, fps=10)
    faces = find_faces(grey(scene), ViolaJones())
    assert azimuths(scene, faces)[-1] == pytest.approx(15.3, abs=1)
    assert azimuths(scene, faces, math.radians(-18))[-1] == pytest.approx(-15.9, abs=1)


def test_the_choice_waits_for_a_hidden_speaker_and_moves_with_the_voice():
    def choices(seconds, identities, voice=np.nan):
        for _ in range(10 * seconds):
            time = next(clock) / 10
            boxes = np.array([[0, 0, 40, 40 + 3 * math.sin(time + one)] for one in identities])
            index = choose(
                Seen(time, identities, boxes, 20.0 * np.c_[identities], np.empty(0)), voice
            )
            yield None if index is None else identities[index]

    choose, clock = SpeakerChoice(), iter(range(1000))
    assert set(choices(20, [0, 1])) == {1}
    assert set(choices(1, [0])) == {None}
    assert set(choices(5, [0, 1])) == {1}
    assert list(choices(1, [0, 1], voice=2))[-1] == 0
    assert set(choices(1, [1, 2])) == {2}


def test_symmetry_is_the_correlation_with_the_mirror_image():
    picture = np.random.default_rng(0).integers(0, 255, (40, 40), np.uint8)
    face, box = picture[4:36, 2:34], np.array([2.0, 4, 34, 36])
    expected = np.corrcoef(face.ravel(), face[:, ::-1].ravel())[0, 1]
    assert symmetry(picture, box) == pytest.approx(expected)
    assert symmetry(np.zeros_like(picture), box) == 0


def test_yunet_follows_a_face(actor, shared_data):
    scene = Scene(RIG, [Talker(actor, np.array([[0, 2.0, 0.5, 0]]))], duration=0.5, fps=10)
    faces = find_faces(render_frames(scene), YuNet(shared_data / "yunet/yunet_n_640_640.onnx"))
    np.testing.assert_allclose(azimuths(scene, faces), 14.0, atol=0.7)


def test_a_file_that_is_no_model_is_refused(tmp_path):
    (tmp_path / "a.onnx").write_text("not a model")
    with pytest.raises(InputError, match="not a YuNet model"):
        YuNet(tmp_path / "a.onnx")
