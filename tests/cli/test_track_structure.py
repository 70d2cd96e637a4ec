import numpy as np
import pandas as pd
import pytest

from dswtorch.cli.track import main


@pytest.fixture
def arguments(tmp_path):
    rng, truth = np.random.default_rng(0), np.linspace(-20, 20, 90)
    video = rng.normal(truth, 0.5)
    video[40:50] = 35
    streams = {"audio.azimuth_deg": rng.normal(truth, 3), "video.azimuth_deg": video}
    pd.DataFrame({"time": np.arange(90) / 15, **streams}).to_csv(tmp_path / "a.csv", index=False)
    return ["tracker=structure", f"input={tmp_path}/a.csv", f"output={tmp_path}/track.csv"]


def test_the_track_says_when_each_stream_observed_the_source(arguments, tmp_path):
    main(arguments)
    track = pd.read_csv(tmp_path / "track.csv")
    assert list(track)[:3] == ["time", "azimuth_deg", "azimuth_std_deg"]
    assert np.abs(track.azimuth_deg - np.linspace(-20, 20, 90)).max() < 3
    assert np.flatnonzero(track["video.observing"] < 0.5).tolist() == list(range(40, 50))
    assert track["audio.observing"].mean() > 0.8


def test_a_checkpoint_is_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "checkpoint=best.ckpt"])
    assert "takes no checkpoint" in capsys.readouterr().err
