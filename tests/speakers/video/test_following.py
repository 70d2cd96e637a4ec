import cv2
import numpy as np
import pytest

from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.single.extraction import measure
from dswtorch.speakers.video.faces import Faces, YuNet
from dswtorch.speakers.video.following import FaceFollower, follow_heads

NOISE = np.random.default_rng(0).uniform(60, 200, (12, 16, 3))
WALL = cv2.resize(NOISE, (240, 180), interpolation=cv2.INTER_CUBIC).clip(60, 200).astype(np.uint8)


class RedSpots:
    """A detector for the heads below, which sees only their faces: a dark red spot on each."""

    colour, smallest, plausible, convincing, leeway = True, 8, 0.5, 0.5, (0.5, 2)

    def __call__(self, picture, widths=None, faint=False):
        count, _, stats, middles = cv2.connectedComponentsWithStats(
            np.uint8((picture[..., 0] > 40) & (picture[..., 1] < 20))
        )
        halves = 1.25 * stats[1:, cv2.CC_STAT_WIDTH, None] * np.array([-1, -1, 1, 1])
        return Faces(np.tile(middles[1:] + 0.5, 2) + halves, np.ones(count - 1))


def walk(facing, hidden=lambda time: False, speed=40):
    for time in np.arange(0, 4, 0.05):
        picture, u = WALL.copy(), round(40 + speed * time)
        if not hidden(time):
            cv2.circle(picture, (u, 90), 17, (20, 15, 10), -1)
            if facing(time):
                picture[84:96, u - 6 : u + 6, 0] = 60
        yield Frame(time, picture)


def middles(heads):
    return [(head.box[0] + head.box[2]) / 2 for head in heads]


def test_a_head_that_turns_away_is_followed_and_keeps_its_number():
    follow = FaceFollower(RedSpots())
    found = [(t, follow(t, picture)) for t, picture in walk(lambda time: not 1 < time < 3.5)]
    for time, heads in found:
        assert middles(heads) == pytest.approx([40 + 40 * time], abs=8)
        assert (heads[0].identity, heads[0].detected) == (0, not 1 < time < 3.5)


@pytest.mark.parametrize("scene", [{"hidden": lambda time: time > 2}, {"speed": 110}])
def test_a_head_that_is_hidden_or_has_left_is_not_found_in_the_wall(scene):
    follow = FaceFollower(RedSpots())
    found = [(t, follow(t, picture)) for t, picture in walk(lambda time: time < 1, **scene)]
    assert all(heads for time, heads in found if time < 1.5)
    assert not any(heads for time, heads in found if time > 2.01)


def test_with_hindsight_a_head_is_followed_from_before_its_face_shows():
    for time, heads in follow_heads(walk(lambda time: time > 2), RedSpots()):
        assert middles(heads) == pytest.approx([40 + 40 * time], abs=8)
        assert heads[0].hindsight or time > 2


@pytest.mark.parametrize(("name", "people"), [("classroom", 4), ("two_heads", 2)])
def test_of_several_real_people_one_is_kept(shared_data, name, people):
    recording = open_recording(
        None, shared_data / f"faces/{name}.mp4", shared_data / "faces/rig.yaml"
    )
    table = measure(recording, YuNet(shared_data / "yunet/yunet_n_640_640.onnx")).table
    assert np.median(table.columns["video.faces"]) == people
    assert np.abs(np.diff(table.columns["video.azimuth_deg"])).max() < 3


@pytest.mark.parametrize("speed", [40, -40, 0])
def test_a_head_is_followed_across_a_panoramas_seam(speed):
    follow, (_, picture) = FaceFollower(RedSpots(), wraps=True), next(walk(lambda time: True))
    picture = np.hstack([picture, np.tile(WALL, (1, 2, 1))])
    for time in np.arange(0, 6, 0.05):
        place = round(speed * (time - 3))
        (head,) = follow(time, np.roll(picture, place - 40, axis=1))
        assert head.identity == 0
        assert (middles([head])[0] - place + 360) % 720 == pytest.approx(360, abs=2)
