from dataclasses import replace

import numpy as np
import pytest
import torch

from dswtorch.errors import InputError
from dswtorch.speakers.meetings.jpdaf.learning import make_lesson, train, window_loss
from dswtorch.speakers.meetings.jpdaf.reliability import ReliabilityNetwork, choose_weigher
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.rendering import render_meeting
from dswtorch.speakers.meetings.scoring import pair_frames


@pytest.fixture(scope="module")
def meeting():
    return render_meeting(500, duration=4.0)


def test_delays_alone_place_the_speakers(meeting):
    tracks = track_speakers(replace(meeting.scene, views={}))
    truth = meeting.script.truth().round({"time": 6}).query("speaking == 1")
    frames = pair_frames(truth, tracks, ["x", "y"], meeting.scene.times)
    errors = np.concatenate([frame.distances.min(1, initial=9) for frame in frames])
    assert np.median(errors) < 0.3


def test_the_shipped_weights_beat_fixed_ones_on_an_unseen_meeting(meeting):
    lesson = make_lesson([meeting], lambda scene: replace(scene, views={}), in_room=True)

    @torch.no_grad()
    def loss(weights):
        torch.manual_seed(0)
        return window_loss(lesson, choose_weigher(weights), batch=8)

    assert loss("learned") < min(map(loss, (0.25, 0.5, 1.0)))


def test_training_reaches_every_judge_and_survives_saving(meeting, tmp_path):
    network = train([meeting], steps=1)
    assert all(judge[-1].weight.abs().min() > 0 for judge in network.judges.values())
    network.save(tmp_path / "weights.pt")
    loaded = ReliabilityNetwork.load(tmp_path / "weights.pt")
    torch.testing.assert_close(loaded.state_dict(), network.state_dict())


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "weights.pt"
    with pytest.raises(InputError, match="no such file"):
        choose_weigher(path)
    path.write_text("text")
    with pytest.raises(InputError, match="is damaged"):
        choose_weigher(path)
    torch.save({"format": "dswtorch speaker weights 99"}, path)
    with pytest.raises(InputError, match="has the format"):
        choose_weigher(path)
