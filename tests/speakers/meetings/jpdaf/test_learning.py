from dataclasses import replace

import numpy as np
import pytest
import torch

import dswtorch as dsw
from dswtorch.errors import InputError
from dswtorch.speakers.meetings.jpdaf.lessons import draw_windows, make_lesson, window_loss
from dswtorch.speakers.meetings.jpdaf.reliability import ReliabilityNetwork, choose_weights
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

    torch.manual_seed(0)
    windows = draw_windows(lesson, batch=8, window=40)

    @torch.no_grad()
    def loss(weights):
        return window_loss(lesson.jpdaf, windows, weights)

    fixed = (torch.full((8, 40, 4, 1), weight).double() for weight in (0.25, 0.5, 1.0))
    assert loss(choose_weights("learned")) < min(map(loss, fixed))


def test_the_experiment_trains_every_judge_in_the_common_loop(tmp_path):
    trained = dsw.train(
        None,
        tmp_path,
        experiment="meetings",
        meetings={"train": 1, "val": 1, "seconds": 1.5},
        batch={"size": 4, "window": 8, "per_epoch": 2},
        trainer={"max_epochs": 1},
    )
    assert (tmp_path / "last.ckpt").exists() and list(tmp_path.rglob("events.out.*"))
    network = ReliabilityNetwork.load(tmp_path / "weights.pt")
    torch.testing.assert_close(network.state_dict(), trained.state_dict())
    assert all(judge[-1].weight.abs().min() > 0 for judge in network.judges.values())


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "weights.pt"
    with pytest.raises(InputError, match="no such file"):
        choose_weights(path)
    path.write_text("text")
    with pytest.raises(InputError, match="is damaged"):
        choose_weights(path)
    torch.save({"format": "dswtorch speaker weights 99"}, path)
    with pytest.raises(InputError, match="has the format"):
        choose_weights(path)
