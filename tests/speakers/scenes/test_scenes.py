import numpy as np
import pyroomacoustics as pra
import pytest
import torch

from dswtorch.errors import InputError
from dswtorch.speakers.audio.measurements import measure_audio
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scene import Room, Scene, Talker
from dswtorch.speakers.scenes.scripts import demonstration_rig, random_scene
from tests.speakers.recordings import SQUARE

PLACE = np.array([[0, 1.5, 0.7, 0.3]])


@pytest.fixture(scope="module")
def actor():
    return synthetic_actor(0)


def test_a_room_decays_like_one_made_of_image_sources_alone():
    room, click = Room((-2, -2.1, -1.2), (2.6, 2.2, 1.9), 0.3), np.eye(1, 8000, 400)[0]
    scene = Scene(
        Rig(SQUARE), [Talker(synthetic_actor(0, click), PLACE)], 0.5, room=room, snr_db=200
    )
    ours = render_sound(scene)[0, 400:]
    size = np.subtract(room.high, room.low)
    surface = 2 * (size * np.roll(size, 1)).sum()
    absorption = 1 - np.exp(-0.161 * size.prod() / (surface * room.t60))
    box = pra.ShoeBox(size, fs=16_000, materials=pra.Material(absorption), max_order=25)
    box.add_source(PLACE[0, 1:] - room.low).add_microphone(SQUARE[0] - room.low).compute_rir()
    theirs = box.rir[0][0][40:]

    def clarity(response):
        return 10 * np.log10(np.square(response[:800]).sum() / np.square(response[800:]).sum())

    assert np.abs(ours[:100]).argmax() == np.abs(theirs[:100]).argmax()
    assert clarity(ours) == pytest.approx(clarity(theirs), abs=2)
    assert pra.experimental.measure_rt60(ours, 16_000, 30) == pytest.approx(0.3, rel=0.15)


def test_a_walker_is_heard_where_and_when_the_truth_says(actor):
    walk = np.array([[0, -1, 1, 0], [2, -1.5, 0, 0], [4, -1, -1, 0]])
    talker = Talker(actor, walk, speaks=[(1, 2), (3, 4)])
    scene = Scene(Rig(SQUARE), [talker], 4, room=Room(t60=0))
    truth = scene.truth()
    heard = measure_audio([torch.tensor(render_sound(scene))], scene.rig, scene.times)
    error = (heard["audio.azimuth_deg"] - truth["azimuth_deg"] + 180) % 360 - 180
    assert error.abs().quantile(0.9) < 2.5
    assert (error.notna() == truth["speaking"]).mean() > 0.88


def test_a_talker_outside_the_room_is_refused(actor):
    with pytest.raises(InputError, match="outside the room"):
        render_sound(Scene(Rig(SQUARE), [Talker(actor, PLACE * 10)], 1))


def test_random_scenes_repeat_and_keep_the_speaker_in_view(actor):
    def truth(condition, seed):
        return random_scene(demonstration_rig(), [actor] * 2, condition, seed=seed).truth()

    assert truth("mixed", 1).equals(truth("mixed", 1))
    assert not truth("clean", 1).equals(truth("clean", 2))
    assert truth("clean", 1)["visible"].mean() > 0.98
    shares = truth("mixed", 1).groupby("person")[["speaking", "visible"]].mean()
    assert (shares > 0).to_numpy().tolist() == [[True, True], [True, False], [False, True]]
    assert shares.loc[1, "visible"] < 0.95
