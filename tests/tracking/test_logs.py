"""Trackers of logs: each experiment is trained for a moment, on a simulated drive."""

import copy
import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import dswtorch as dsw
from dswtorch.data.table import as_table
from tests.data.bags import driving, turned, write_bag
from tests.tracking.drives import drive, pose

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike the training data")
EXPERIMENTS = ("gnss", "vehicle", "landmarks")
SETS = {"gnss": ("pseudoranges", "satellite"), "landmarks": ("sightings", "landmark")}
BRIEFLY = {"trainer": {"max_epochs": 1}, "batch": {"per_epoch": 4, "size": 2, "window": 60}}


@functools.cache
def trained(experiment):
    return dsw.train([drive(experiment)], experiment=experiment, **BRIEFLY)


def places(experiment, log):
    return trained(experiment).track_frame(log)[["x", "y"]].to_numpy()


def late_error(track):
    x, y, _ = pose(track["time"])
    return np.hypot(track["x"] - x, track["y"] - y)[len(track) // 2 :].mean()


@pytest.mark.parametrize(
    ("experiment", "limit"), [("gnss", 2.5), ("vehicle", 2.0), ("landmarks", 0.2)]
)
def test_a_checkpoint_tracks_another_drive_with_and_without_odometry(experiment, limit, tmp_path):
    log, tracker = drive(experiment, seed=1), trained(experiment)
    track = tracker.track_frame(log)
    assert late_error(track) < limit
    assert late_error(tracker.track_frame(log, smooth=True)) < limit
    assert (track[["x_std", "y_std"]].iloc[-1] < 5 * limit).all()
    if experiment != "gnss":
        turn = np.radians(track["heading_deg"].iloc[-1]) - pose(track["time"].iloc[-1])[2]
        assert abs(np.sin(turn / 2)) < 0.05
        assert 0 < track["heading_std_deg"].iloc[-1] < 20
    del log["odometry"]
    assert late_error(tracker.track_frame(log)) < 4 * limit


def test_without_the_control_that_it_always_had_a_tracker_is_its_floor():
    log = drive("vehicle", seed=1)
    del log["odometry"]
    with pytest.warns(dsw.InputWarning, match="without its control"):
        track = places("vehicle", log)
    floor = dsw.adaptive(drive("vehicle"), experiment="vehicle").track_frame(log)
    assert_allclose(track[5:], floor[["x", "y"]][5:], atol=1e-9)


@pytest.mark.parametrize(
    ("start", "stop", "at", "error"),
    [(100, 130, 129, 0), (100, 400, 399, 80), (0, 4, 25, 0)],
    ids=["a stray", "a move", "a false start"],
)
def test_odometry_holds_out_against_fixes_for_a_while(start, stop, at, error):
    log = drive("vehicle", seconds=at + 1, seed=1)
    log["gps"]["x"] += 80 * log["gps"]["time"].between(start, stop)
    tracker = copy.deepcopy(trained("vehicle"))
    # As after a long training: the steered filter makes the track, and soon doubts a fix.
    tracker.network.outputs.data[:] = torch.tensor([0, 0, 0.5, 0, 0, 0, 0, 0, 1, -1])
    last = tracker.track_frame(log).iloc[-1]
    assert last["x"] - pose(last["time"])[0] == pytest.approx(error, abs=10)


def test_a_fixs_weight_does_not_depend_on_whether_the_compass_reports_with_it():
    log = drive("vehicle", seed=1)
    later = log | {"compass": log["compass"].assign(time=log["compass"]["time"] + 0.001)}
    weights = (trained("vehicle").track_frame(one)["gps.weight"].sum() for one in (log, later))
    assert next(weights) == pytest.approx(next(weights), rel=0.02)


def test_with_no_share_for_the_steered_filter_the_track_is_the_floors():
    log, tracker = drive("gnss", seed=1), copy.copy(trained("gnss"))
    tracker.floor_settings = replace(tracker.floor_settings, most_share=0)
    floor = dsw.adaptive(log, experiment="gnss").track_frame(log)[["x", "y"]]
    assert_allclose(tracker.track_frame(log)[["x", "y"]], floor, 0, 1e-6)
    assert abs(places("gnss", log) - floor.to_numpy()).max() > 0.01


@pytest.mark.parametrize("experiment", SETS)
def test_the_order_and_the_names_of_a_sets_rows_do_not_matter(experiment):
    (stream, key), log = SETS[experiment], drive(experiment, seed=1)
    rows = log[stream].sample(frac=1, random_state=0)
    rows[key] = "new " + (99 - rows[key].factorize()[0]).astype(str).astype(object)
    assert_allclose(places(experiment, log | {stream: rows}), places(experiment, log), 0, 1e-4)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_the_origin_does_not_matter(experiment):
    log, shift = drive(experiment, seed=1), np.array([3e6, -4e6])
    moved = {
        stream: rows.assign(x=rows["x"] + shift[0], y=rows["y"] + shift[1]) if "x" in rows else rows
        for stream, rows in log.items()
    }
    assert_allclose(places(experiment, moved) - shift, places(experiment, log), 0, 1e-4)


def test_a_bag_gives_its_folders_track(tmp_path):
    pytest.importorskip("rosbags")
    log = {
        stream: rows.assign(time=rows["time"] + 1.7e9) for stream, rows in drive("vehicle").items()
    }
    messages = [
        *(
            ("/odom", "nav_msgs/Odometry", t, driving(*rates))
            for t, *rates in log["odometry"].values
        ),
        *(
            ("/gps", "geometry_msgs/PointStamped", t, {"point": {"x": x, "y": y}})
            for t, x, y in log["gps"].values
        ),
        *(
            ("/imu", "sensor_msgs/Imu", t, {"orientation": turned(a)})
            for t, a in log["compass"].values
        ),
    ]
    (folder := tmp_path / "folder").mkdir()
    for stream, rows in log.items():
        rows.to_csv(folder / f"{stream}.csv", index=False)
    bag = write_bag(tmp_path / "bag", messages, "mcap")
    assert_allclose(places("vehicle", bag), places("vehicle", folder), 0, 1e-6)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_steps_give_the_whole_logs_track(experiment):
    log, tracker = drive(experiment, seconds=8, seed=1), trained(experiment)
    log["odometry"] = log["odometry"].query("not 1 < time < 5")  # it holds, and then lapses
    table, state, means = as_table(log), None, []
    for index, time in enumerate(table.time):
        row = {name: values[index] for name, values in table.columns.items()}
        row |= {stream: log[stream].query(f"time == {time}") for stream in table.sets}
        dt = time - table.time[index - 1] if index else None
        track, state = tracker.step(row, state, dt)
        means.append(track.mean[0, 0])
    assert_allclose(torch.stack(means), tracker.track(table).mean[0], 0, 1e-4)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (3.0, "must be a DataFrame or a list of dicts"),
        ([{"range": 1, "x": 0, "y": 0}], "lacks bearing_deg"),
        ([{"range": "far", "bearing_deg": 0, "x": 0, "y": 0}], "text in its column 'range'"),
        ([{"range": np.inf, "bearing_deg": 0, "x": 0, "y": 0}], "'sightings.range' is infinite"),
    ],
)
def test_mistakes_in_a_step(rows, message):
    with pytest.raises(dsw.InputError, match=message):
        trained("landmarks").step({"sightings": rows})


def test_half_a_measurement_counts():
    """The odometry drifts, and only the bearings keep the track."""
    log = drive("landmarks", seed=1)
    log["odometry"]["yaw_rate"] += 0.003
    rows = log["sightings"]
    halves = rows.assign(range=rows["range"].where(rows["time"] < 2))
    track = trained("landmarks").track_frame
    assert late_error(track(log | {"sightings": halves})) < 0.3
    assert late_error(track(log | {"sightings": halves.dropna()})) > 0.6


def test_a_rows_own_variance_is_added_to_the_sensors():
    """A still target: the estimate is the mean weighted by precision."""
    x, variance = np.tile([0.0, 2.0], 100), np.tile([np.nan, 3.0], 100)
    table = pd.DataFrame({"time": np.arange(200) / 10, "a.x": x, "a.y": 0.0, "a.v": variance})
    model = {
        "model.motion": {"_target_": "dswtorch.RandomWalk", "dims": 2, "noise": 1e-12},
        "model.prior": {"variance": 100.0},
        "model.sensor": {"noise": 1.0, "noise_columns": ["v"]},
    }
    fixed = {"agility": [1.0], "damping": [0.0], "noise": [1.0, 1.0]}
    tracker = dsw.adaptive(table, model="position", floor=fixed, **model)
    assert tracker.track_frame(table)["x"].iloc[-1] == pytest.approx(0.4, abs=0.01)


def test_the_report_has_baselines_on_the_level_a_plan_and_each_weight(tmp_path):
    log = drive("gnss", seed=1)
    log["truth"]["z"] += 500
    with warnings.catch_warnings(action="ignore", category=dsw.InputWarning):
        scores = dsw.evaluate(trained("gnss"), [log], tmp_path)
    track = trained("gnss").track_frame(log)
    x, y, _ = pose(track["time"])
    squares = ((track["x"] - x) ** 2 + (track["y"] - y) ** 2)[len(track) // 10 :]
    assert scores.loc["learned", "rmse"] == pytest.approx(squares.mean() ** 0.5, rel=0.02)
    for robust in ("learned", "adaptive", "ekf_gated", "huber", "student_t"):
        assert scores.loc[robust, "rmse"] < scores.loc["ekf", "rmse"] / 3
    assert {"worst_1_plan.png", "worst_1_set_1.png"} < {p.name for p in tmp_path.glob("plots/*")}
    weights = pd.read_csv(tmp_path / "tables/measurements.csv")
    assert len(weights) == len(log["pseudoranges"])
    usual = weights.groupby("member")["weight"].median()
    assert usual.pop("S7") < 0.01 < usual.min()


@pytest.mark.parametrize("name", ["two_rows", "long"])
def test_repeated_times_give_the_track_of_one_row(shared_data, name):
    folder, tracker = shared_data.parent / "faults/repeated-times", dsw.load()
    with warnings.catch_warnings(action="ignore", category=dsw.InputWarning):
        one, other = (tracker.track_frame(folder / f"{stem}.csv") for stem in ("one_row", name))
    pd.testing.assert_frame_equal(one, other)


def test_map_coordinates_lose_nothing(shared_data):
    folder = shared_data.parent / "faults/map-coordinates"
    tracker = dsw.adaptive(folder / "local.csv", experiment="uwb")
    local, far = (tracker.track_frame(folder / f"{name}.csv") for name in ("local", "map"))
    assert_allclose(far[["x", "y"]] - [5e5, 5.4e6], local[["x", "y"]], 0, 1e-3)
