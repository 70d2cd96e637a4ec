import json

import lightning
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.cli import evaluate, train
from dswtorch.data.simulator import simulate
from dswtorch.data.table import write_table
from tests.training.runs import TINY

SHORT = {"trainer": {"max_epochs": 1}, "batch": {"per_epoch": 3, "size": 4, "window": 40}}


class Narrow(torch.nn.Module):
    memory_size = 0

    def __init__(self, inputs, outputs, width=2):
        super().__init__()
        self.first, self.last = torch.nn.Linear(inputs, width), torch.nn.Linear(width, outputs)

    def forward(self, inputs, memory):
        return 0.1 * self.last(self.first(inputs).tanh()), memory


@pytest.fixture(scope="module")
def frames():
    return [pd.DataFrame(table.columns) for table in simulate(7, seconds=4)]


@pytest.fixture(scope="module")
def tracker(frames):
    return dsw.train(frames[:5], **SHORT)


@pytest.fixture(scope="module")
def folder(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for number, frame in enumerate(frames, start=1):
        name = f"{'train' if number <= 5 else 'test'}/s{number}.parquet"
        write_table(dsw.Table("", dict(frame)), folder / name)
    return folder


def test_python_and_the_command_train_and_score_alike(tracker, frames, folder, tmp_path):
    train.main([*TINY, "data=tables", f"data.path={folder}", f"output_dir={tmp_path / 'run'}"])
    commands = (tmp_path / "run").rename(tmp_path / "command") / "best.ckpt"
    dsw.train(folder, tmp_path / "run", **SHORT)
    assert (tmp_path / "run/best.ckpt").read_bytes() == commands.read_bytes()
    assert_close(tracker.state_dict(), dsw.load(commands).state_dict(), rtol=0, atol=0)

    evaluate.main([f"checkpoint={commands}", f"output_dir={tmp_path / 'report'}"])
    methods = json.loads((tmp_path / "report/metrics.json").read_text())["methods"]
    for scores in (dsw.evaluate(tracker, frames[5:]), dsw.evaluate(commands)):
        assert scores["rmse"].to_dict() == pytest.approx({m: x["rmse"] for m, x in methods.items()})


def test_the_scores_are_those_of_the_track(tracker, frames, tmp_path):
    scores = dsw.evaluate(tracker, frames[5:], tmp_path, methods=["learned"], by="sequence")
    table = dsw.Table("", dict(frames[6]))
    truth, track = frames[6]["truth.azimuth_deg"], tracker.track_frame(table)["azimuth_deg"]
    errors = ((track - truth + 180) % 360 - 180)[len(truth) // 10 :]
    expected = pytest.approx((errors**2).mean() ** 0.5, rel=1e-3)
    assert (scores.loc[("sequence2", "learned"), "rmse"], scores.attrs["unit"]) == (expected, "deg")
    with pytest.raises(dsw.InputError, match="already exists"):
        dsw.evaluate(tracker, frames[5:], tmp_path)


def test_a_tracker_knows_the_frames_that_trained_it(tracker, frames):
    with pytest.warns(dsw.InputWarning, match="No unbiased score: 1 of the 2"):
        dsw.evaluate(tracker, frames[4:6], methods="learned")
    with pytest.raises(dsw.InputError, match="trained on tables in memory"):
        dsw.evaluate(tracker)
    splits = {"train": frames[:1], "test": frames[5:]}
    assert list(dsw.evaluate(tracker, splits, methods="huber").index) == ["huber"]


def test_a_saved_tracker_tracks_as_it_did(tracker, frames, tmp_path):
    dsw.save(tracker, path := tmp_path / "kept.ckpt")
    assert dsw.load(path).track_frame(frames[6]).equals(tracker.track_frame(frames[6]))
    with pytest.raises(dsw.InputError, match="already exists"):
        dsw.save(tracker, path)
    with pytest.raises(dsw.InputError, match="nothing to save"):
        dsw.save(dsw.adaptive(frames[6]), path, overwrite=True)


def test_training_leaves_no_file_and_no_other_random_numbers(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state()
    dsw.train(frames[0], network=dsw.Logistic, **SHORT)
    assert torch.get_rng_state().equal(before) and not list(tmp_path.iterdir())


def test_own_classes_are_stored_by_name_and_other_data_does_not_resume(frames, tmp_path):
    own = {"network": {"_target_": Narrow, "width": 3}, "resume": True, **SHORT}
    own["model"] = {"motion": {"_target_": dsw.ConstantVelocity}}
    dsw.train({"train": frames[:2], "val": frames[2]}, tmp_path, **own)
    found = dsw.load(tmp_path / "best.ckpt", trust_code=True)
    assert (found.network.first.out_features, type(found.ekf.motion)) == (3, dsw.ConstantVelocity)
    with pytest.raises(dsw.InputError, match=r"was started with data\.sequences"):
        dsw.train({"train": frames[:2], "val": frames[3]}, tmp_path, **own)


def test_the_modules_work_under_a_plain_trainer(frames, tmp_path):
    data = dsw.TrackerData(frames[:5], batch=SHORT["batch"])
    module = dsw.TrackerTraining(data)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", default_root_dir=tmp_path)
    trainer.fit(module, data)
    stored = dsw.load(trainer.checkpoint_callback.best_model_path)
    assert_close(stored.state_dict(), module.tracker.state_dict())
    scores = dsw.evaluate(stored, frames[4] + 1e-9, methods="learned")
    assert trainer.validate(module, data)[0]["val/rmse"] == pytest.approx(scores.rmse.item(), 1e-3)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ([], {}, "holds no sequence"),
        ([3], {}, "sequence1: .* not a int"),
        ({"val": [3]}, {}, "needs 'train'"),
        ("nowhere", {}, "no such file"),
        (None, {"experiment": "uwb"}, "need data"),
        (None, {"epochs": 2}, "no setting 'epochs'"),
        (None, {"max_epochs": 2}, "did you mean 'trainer.max_epochs'"),
        (pd.DataFrame({"time": range(50), "a.x": 1, "a.y": 2}), {}, "suit model=position"),
        (None, {"resume": True}, "need an output_dir"),
        (None, {"network": type("Lost", (), {})}, "top level"),
    ],
)
def test_mistakes_are_named(data, settings, message):
    with pytest.raises(dsw.InputError, match=message):
        dsw.train(data, **settings)
