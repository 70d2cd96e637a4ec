from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wasserstein_distance_nd

from dswtorch.data.table import write_frame
from dswtorch.errors import InputError
from dswtorch.multitarget.metrics import arc_degrees, euclidean, omat, ospa
from dswtorch.speakers.meetings.scoring import score_tracks
from dswtorch.speakers.meetings.tracks import tracks_table


@pytest.mark.parametrize(("sizes", "order"), [((3, 3), 1), ((2, 5), 2), ((4, 1), 1), ((0, 2), 2)])
def test_ospa_agrees_with_stone_soup(sizes, order):
    pytest.importorskip("stonesoup")
    from stonesoup.metricgenerator.ospametric import OSPAMetric
    from stonesoup.types.state import State

    rng = np.random.default_rng(0)
    sets = [rng.uniform(0, 10, (size, 2)) for size in sizes]
    states = [[State(point, datetime(2000, 1, 1)) for point in points] for points in sets]
    expected = OSPAMetric(c=4, p=order).compute_OSPA_distance(*states).value
    assert ospa(euclidean(*sets), 4, order) == pytest.approx(expected)


@pytest.mark.parametrize("sizes", [(1, 3), (4, 6), (11, 13)])
def test_omat_agrees_with_scipy(sizes):
    sets = [np.random.default_rng(size).normal(size=(size, 2)) for size in sizes]
    assert omat(euclidean(*sets)) == pytest.approx(wasserstein_distance_nd(*sets))


def test_empty_sets():
    assert ospa(np.empty((0, 0)), 5) == omat(np.empty((0, 0))) == 0
    assert np.isnan(omat(np.empty((2, 0))))


def test_angles_are_compared_round_the_circle():
    assert arc_degrees(np.array([[179.0]]), np.array([[-178.0], [90]])).tolist() == [[3, 89]]


@pytest.fixture
def truth(tmp_path):
    """For ten frames, one person at 0° who is heard, and one at 90° who is not."""
    pytest.importorskip("motmetrics")
    time = np.arange(10) / 25
    places = [pd.DataFrame({"time": time, "person": x, "x": x, "y": 2 - x}) for x in (2, 0)]
    write_frame(pd.concat(places), tmp_path / "truth.csv")
    pixels = pd.DataFrame({"time": time[:5], "camera": "cam1", "person": 2, "u": 50, "v": 60})
    write_frame(pixels, tmp_path / "truth_pixels.csv")
    write_frame(pd.DataFrame({"time": time + 0.01, "azimuth_deg": 8}), tmp_path / "azimuths.csv")
    (tmp_path / "rig.yaml").write_text("microphones: [[0, 0.1, 0], [0, -0.1, 0]]")
    return tmp_path


def test_scores_worked_out_on_paper(truth):
    # The first person is followed 0.1 m off by track 1 and then 2, and is lost in the last frame.
    tracks = pd.DataFrame(
        {"time": np.arange(10) / 25, "track": [1] * 6 + [2] * 4, "x": 2.1, "y": 0.0}
    )
    tracks = tracks.assign(azimuth_deg=0.0, **{"cam1.u": 53.0, "cam1.v": 64.0})
    tracks.loc[9, ["x", "azimuth_deg"]] = -3, 180
    tracks.loc[6:, "cam1.u"] = np.nan
    write_frame(tracks[::-1], truth / "tracks.csv")
    scores = score_tracks(truth / "tracks.csv", truth)
    expected = {"misses": 11, "false_positives": 1, "switches": 1, "mota": 1 - 13 / 20}
    expected |= {"mote": 12 / 20, "motp": 0.1, "idf1": 12 / 30, "ospa": (9 * 0.55 + 1) / 10}
    assert {name: scores["position_m"][name] for name in expected} == pytest.approx(expected)
    assert (scores["cam1_px"]["mota"], scores["cam1_px"]["motp"]) == pytest.approx((0.8, 5))
    assert scores["azimuth_deg"]["heard_error"] == pytest.approx(0.2)


def test_no_tracks_miss_everybody(truth):
    write_frame(tracks_table([]), truth / "tracks.csv")
    scores = score_tracks(truth / "tracks.csv", truth)["azimuth_deg"]
    assert (scores["misses"], scores["mota"], scores["heard_error"]) == (20, 0, 1)


def test_tracks_on_another_clock_are_refused(truth):
    with pytest.raises(InputError, match="clocks do not overlap"):
        score_tracks(pd.DataFrame({"time": [100.0], "track": 1, "azimuth_deg": 0.0}), truth)
