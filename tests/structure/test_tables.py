import math

import numpy as np
import pytest
import torch

from dswtorch.angles import wrap
from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning
from dswtorch.structure.tables import track_tables


def table(truth, **columns):
    rng = np.random.default_rng(0)
    readings = {
        f"{stream}.azimuth_deg": (truth + rng.normal(0, noise, len(truth)) + 180) % 360 - 180
        for stream, noise in {"audio": 4, "video": 1}.items()
    }
    return Table("walk", {"time": np.arange(len(truth)) / 15, **readings, **columns})


def rmse(track, truth):
    return math.degrees(wrap(track.azimuth - torch.tensor(truth).deg2rad()).pow(2).mean().sqrt())


@pytest.mark.parametrize("span", [60, 400], ids=["arc", "circle"])
def test_a_track_crosses_180_degrees_and_ignores_outliers(span):
    truth = 150 + np.linspace(0, span, 140)
    walk = table(truth)
    walk.columns["video.azimuth_deg"][40::20] += 60
    (track,) = track_tables([walk], "smooth", resolution=math.radians(2))
    assert rmse(track, truth) < 1.5 and track.azimuth.abs().max() <= math.pi
    assert (track.observing["video"][40::20] < 0.01).all()
    assert track.observing["video"].mean() > 0.9


def test_rows_left_out_are_like_rows_left_empty():
    full = table(np.linspace(0, 40, 80))
    kept = np.r_[0:30, 45:80]
    for stream in full.streams:
        full.columns[f"{stream}.azimuth_deg"][30:45] = np.nan
    (empty,) = track_tables([full])
    (absent,) = track_tables([Table("walk", {k: v[kept] for k, v in full.columns.items()})])
    torch.testing.assert_close(absent.azimuth, empty.azimuth[kept])
    assert empty.azimuth_std[44] > 2 * empty.azimuth_std[29]
    assert not empty.observing["audio"][30:45].any()


def test_a_stream_that_is_never_present_is_named_and_left_out():
    truth = np.linspace(0, 20, 50)
    with pytest.warns(InputWarning, match="walk: stream 'audio' is never present"):
        (track,) = track_tables([table(truth, **{"audio.azimuth_deg": np.full(50, np.nan)})])
    assert rmse(track, truth) < 1.5 and not track.observing["audio"].any()


@pytest.mark.parametrize(
    ("walk", "settings", "message"),
    [
        (table(np.zeros(10)), {}, "too short to learn from.*audio has 10"),
        (table(np.zeros(40), **{"audio.x": np.zeros(40)}), {}, "from one point"),
        (table(np.zeros(40)), {"mode": "best"}, "mode: must be one of"),
        (table(np.zeros(40)), {"passes": 0}, "passes: must be"),
        (table(np.zeros(40)), {"resolution": 0.0}, "resolution: must be"),
        (table(np.zeros(40)), {"resolution": 1e-7}, "coarser resolution"),
    ],
)
def test_what_cannot_be_learned_is_refused(walk, settings, message):
    with pytest.raises(InputError, match=message):
        track_tables([walk], **settings)
