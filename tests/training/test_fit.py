import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.cli import train
from dswtorch.data.batch import Batch, Layout
from dswtorch.data.simulator import simulate
from dswtorch.data.table import write_table
from dswtorch.tracking import checkpoint
from dswtorch.training import objectives
from dswtorch.training.augmentation import shuffle_streams
from dswtorch.training.fit import fit
from dswtorch.training.loop.callbacks import KeepBestAndLast
from tests.training.runs import LITTLE_DATA, TINY, settings


def weights_in(path):
    return torch.load(path, weights_only=True)["tracker"]


@pytest.mark.parametrize("network", ["logistic", "mlp", "gru", "lstm"])
@pytest.mark.parametrize(
    "objective", ["kl", "cross_entropy", "tracking", "nll", "oracle_then_tracking"]
)
def test_every_objective_trains_every_network(objective, network, tmp_path):
    fit(settings(f"objective={objective}", f"network={network}"), tmp_path, quiet=True)
    tracker = dsw.load(tmp_path / "best.ckpt")
    assert all(parameter.any() for parameter in tracker.network.parameters())
    assert tracker.track(simulate(1, seconds=2)[0]).mean.isfinite().all()


@pytest.mark.parametrize(
    "overrides", [["objective=kl", "network=mlp"], ["network=mlp", "data.streams=3"]]
)
def test_training_beats_the_ekf(overrides, tmp_path):
    longer = ["batch.per_epoch=80", "batch.size=16", "batch.window=100", "data.seconds=20.0"]
    scores = fit(
        settings(*longer, "data.train=20", "data.val=10", *overrides), tmp_path, quiet=True
    )
    assert scores["learned"] < scores["ekf"]


def test_the_papers_weights_are_logistic_and_its_noise_is_fixed(tmp_path):
    fit(settings("experiment=paper"), tmp_path, quiet=True)
    tracker, (table,) = dsw.load(tmp_path / "best.ckpt"), simulate(1)
    weights = tracker.track(table).weights[0].double().numpy()
    measures = np.column_stack([table.columns["audio.snr_db"], table.columns["video.symmetry"]])
    both = ~np.isnan(measures).any(1)
    np.testing.assert_allclose(weights[both].sum(1), 1, atol=1e-6)
    design = np.column_stack([measures[both], np.ones(both.sum())])
    odds = np.log(weights[both, 0] / weights[both, 1])
    assert np.linalg.lstsq(design, odds)[1] < 1e-6 * odds.var() * both.sum()
    assert not list(tracker.ekf.parameters())


def test_the_command_leaves_checkpoints_config_and_tensorboard_events(tmp_path, capsys):
    arguments = [*TINY, *LITTLE_DATA, "trainer.log_every_n_steps=1", f"output_dir={tmp_path}"]
    train.main(arguments)
    assert "tensorboard --logdir" in capsys.readouterr().out
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["model"]["motion"]["learn_noise"]
    assert_close(weights_in(tmp_path / "best.ckpt"), weights_in(tmp_path / "last.ckpt"))
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    expected = {"train/loss", "train/gradient_norm", "noise/video", "val/rmse", "val/rmse_oracle"}
    assert expected <= set(tags["scalars"])
    assert tags["images"] == ["val/track"]

    before = (tmp_path / "best.ckpt").read_bytes()
    with pytest.raises(SystemExit):
        train.main(arguments)
    assert "already holds a run" in capsys.readouterr().err
    train.main([*arguments, "resume=true"])
    assert (tmp_path / "best.ckpt").read_bytes() == before


def test_a_seed_fixes_the_result_and_a_stopped_run_resumes_to_it(tmp_path, monkeypatch):
    config = settings("trainer.max_epochs=3", "resume=true")
    fit(config, tmp_path / "whole", quiet=True)
    fit(config | {"seed": 1}, tmp_path / "other", quiet=True)

    def stop(self, trainer, module, batch, index):
        if trainer.global_step == 4:
            raise RuntimeError("power cut")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="power cut"):
        patch.setattr(KeepBestAndLast, "on_train_batch_start", stop)
        fit(config, tmp_path / "broken", quiet=True)
    with pytest.raises(dsw.InputError, match="was started with seed=0"):
        fit(config | {"seed": 1}, tmp_path / "broken", quiet=True)
    fit(config, tmp_path / "broken", quiet=True)
    for name in ("best.ckpt", "last.ckpt"):
        whole = weights_in(tmp_path / "whole" / name)
        assert_close(weights_in(tmp_path / "broken" / name), whole, rtol=0, atol=0)
        other = weights_in(tmp_path / "other" / name)
        assert not torch.equal(other["network.head.0.weight"], whole["network.head.0.weight"])


def test_training_stops_when_validation_no_longer_improves(tmp_path):
    fit(settings("trainer.max_epochs=9", "optimizer.lr=0.0", "patience=2"), tmp_path, quiet=True)
    assert checkpoint.read(tmp_path / "last.ckpt")["epoch"] == 2


def test_bad_batches_are_skipped_and_many_stop_the_run(tmp_path, monkeypatch):
    real, factors = objectives.loss, iter([1, torch.nan, 1, 1])
    monkeypatch.setattr(objectives, "loss", lambda *args: real(*args) * next(factors, torch.nan))
    fit(settings(), tmp_path / "one", quiet=True)
    assert checkpoint.read(tmp_path / "one" / "last.ckpt")["skipped"] == 1
    dsw.load(tmp_path / "one" / "last.ckpt")
    with pytest.raises(dsw.InputError, match="not finite in 10 of 10 batches"):
        fit(settings("batch.per_epoch=20"), tmp_path / "many", quiet=True)


@pytest.mark.parametrize(
    ("dropped", "message"),
    [("truth.azimuth_deg", "training needs the truth"), ("video.azimuth_deg", "is missing")],
)
def test_tables_that_cannot_be_trained_on_leave_nothing(dropped, message, tmp_path):
    for table in simulate(3, seconds=2):
        del table.columns[dropped]
        write_table(table, tmp_path / "data" / f"{table.name}.csv")
    with pytest.raises(dsw.InputError, match=rf"sim1_.*csv.*{message}"):
        fit(settings("data=tables", f"data.path={tmp_path / 'data'}"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_users_own_model_trains_from_a_target_and_loads_only_with_consent(tmp_path):
    own = ["model.sensor._target_=tests.models.own.Compass", "batch.window=8", "data.seconds=1.0"]
    scores = fit(settings(*own), tmp_path / "own", quiet=True)
    built_in = fit(settings(*own[1:]), tmp_path / "built_in", quiet=True)
    assert scores["ekf"] == pytest.approx(built_in["ekf"], rel=1e-3)
    # The floor reads the built-in sensor as an angle, and this one as a vector.
    assert scores == pytest.approx(built_in, rel=0.3)
    with pytest.raises(dsw.InputError, match=r"tests\.models\.own\.Compass.*trust_code"):
        dsw.load(tmp_path / "own" / "best.ckpt")
    tracker = dsw.load(tmp_path / "own" / "best.ckpt", trust_code=True)
    assert type(tracker.ekf.sensors["audio"]).__name__ == "Compass"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_training_on_a_gpu(tmp_path):
    on_gpu = fit(settings("trainer.accelerator=gpu"), tmp_path / "gpu", quiet=True)
    assert on_gpu == pytest.approx(fit(settings(), tmp_path / "cpu", quiet=True), rel=0.02)


def test_shuffling_keeps_each_streams_columns_together():
    streams = {name: ["range"] for name in "abc"}
    layout = Layout(streams, {name: ["x"] for name in "abc"}, ["a.q", "b.q"], ["x"], 0.1)
    columns = {"a.range": 1, "b.range": 2, "c.range": 3, "a.x": 10, "b.x": 20, "c.x": 30}
    one = layout.rows(columns | {"a.q": -1, "b.q": -2}, np.ones(2))
    batch = shuffle_streams(Batch.join([one] * 40), layout, torch.Generator().manual_seed(0))
    assert len(batch.measured[:, 0].unique(dim=0)) == 6
    assert_close(batch.geometry, 10 * batch.measured)
    quality = -batch.measured.where(batch.measured < 3, torch.nan)[..., :2]
    assert_close(batch.features, quality.float(), equal_nan=True)
