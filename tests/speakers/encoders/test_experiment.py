import functools
import json

import pytest
import torch

import dswtorch as dsw
from dswtorch.cli.train import main
from dswtorch.speakers.encoders import experiment
from dswtorch.speakers.encoders.clips import render_clips
from dswtorch.speakers.encoders.networks import EncoderTracker

TINY = [f"encoders.{split}=1" for split in ("train", "val", "test")]
TINY += ["experiment=encoders", "encoders.seconds=1.5", "trainer.max_epochs=1", "batch.per_epoch=2"]


def test_the_stored_networks_give_the_reported_scores(tmp_path, capsys):
    main([*TINY, "batch.size=2", f"output_dir={tmp_path}"])
    stored = torch.load(tmp_path / "encoders.pt", weights_only=True)
    methods = json.loads((tmp_path / "metrics.json").read_text())["methods"]
    test = render_clips(1, 1.5, [0, 2])
    for name in ("dynamic", "fixed"):
        tracker = EncoderTracker(dynamic=name == "dynamic").eval()
        tracker.load_state_dict(stored[name])
        track = tracker(test.pictures, test.sound)
        error = dsw.circular_rmse(track.mean[..., 0], test.azimuth).rad2deg().item()
        assert error == pytest.approx(methods[name]["rmse"], rel=1e-4)
        assert (track.weights == 1).all() == (name == "fixed")
        assert list((tmp_path / name).glob("events.*"))

    with pytest.raises(SystemExit):
        main([*TINY, f"output_dir={tmp_path}"])
    assert "already holds a run" in capsys.readouterr().err


def test_the_tracking_error_reaches_every_parameter():
    tracker = EncoderTracker(dynamic=True)
    pictures = torch.randint(256, (2, 3, 3, 32, 48), dtype=torch.uint8)
    tracker(pictures, torch.randn(2, 3, 4, 1600)).mean.square().sum().backward()
    for name, parameter in tracker.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert name.endswith("bias") or parameter.grad.any(), name


@pytest.mark.parametrize("precision", ["bf16-mixed", "64"])
def test_it_trains_in_other_precisions_and_goes_on(tmp_path, monkeypatch, precision):
    monkeypatch.setattr(experiment, "render_clips", lambda *_: _one_scene())
    arguments = [*TINY, "batch.size=1", "batch.window=4", "batch.per_epoch=1", "resume=true"]
    for epochs in (1, 2):
        more = [f"+trainer.precision={precision}", f"trainer.max_epochs={epochs}"]
        main([*arguments, *more, f"output_dir={tmp_path}"])
        last = torch.load(tmp_path / "dynamic/last.ckpt", weights_only=True)
        assert (last["global_step"], last["skipped"]) == (epochs, 0)


@functools.cache
def _one_scene():
    return render_clips(1, 1.0, [0])
