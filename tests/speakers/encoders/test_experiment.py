import json

import pytest
import torch

import dswtorch as dsw
from dswtorch.cli.train import main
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
