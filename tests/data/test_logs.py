import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.folders import find_tables
from dswtorch.data.splits import load_split
from dswtorch.data.table import as_table, read_table, write_frame, write_table
from dswtorch.errors import InputError, InputWarning

NAN = np.nan
LOG = {
    "gps.csv": "time,x,y\n0,1,2\n1,3,4\n",
    "odometry.csv": "time,speed (m/s)\n0,0.5\n0.5,0.7\n",
    "sightings.csv": "time,landmark,range,kind\n0.25,7,5,a\n1,8,6,b\n1,7,4,a\n",
    "truth.csv": "time,x,heading_deg\n0,0,170\n0.4,4,-170\n0.8,8,-150\n",
}
LAYOUT = Layout(
    {"gps": ["x", "y"], "sightings": ["range"]},
    {"gps": [], "sightings": ["kind=b"]},
    [],
    ["x"],
    0.25,
    sets=["sightings"],
    control=["odometry.speed"],
)


def log(folder, **changed):
    folder.mkdir(parents=True)
    for name, text in (LOG | {f"{name}.csv": text for name, text in changed.items()}).items():
        if text is not None:
            (folder / name).write_text(text)
    return folder


def assert_same(table, other):
    for ours, theirs in zip(LAYOUT.batch([table]), LAYOUT.batch([other]), strict=True):
        torch.testing.assert_close(ours, theirs, equal_nan=True)


def test_streams_are_merged_by_time_and_only_the_truth_is_interpolated(tmp_path):
    table = read_table(log(tmp_path / "ann_wet_1"))
    assert (table.group, table.condition) == ("ann", "wet")
    np.testing.assert_equal(table.time, [0, 0.25, 0.5, 1])
    np.testing.assert_equal(table.columns["gps.y"], [2, NAN, NAN, 4])
    np.testing.assert_allclose(table.columns["truth.x"], [0, 2.5, 5, NAN])
    np.testing.assert_allclose(table.columns["truth.heading_deg"], [170, -177.5, -165, NAN])
    np.testing.assert_equal(read_table(log(tmp_path / "blind", truth=None)).time, table.time)


def test_a_batch_holds_sets_and_the_latest_control(tmp_path):
    table = read_table(log(tmp_path / "a", gps="time,x,y\n0,5400000.001,2\n9,3,4\n"))
    batch = LAYOUT.batch([table])
    np.testing.assert_equal(batch.control[0, :, 0].numpy(), [0.5, 0.5, 0.7, 0.7, NAN])
    gps, seen = LAYOUT.readings(batch).values()
    assert gps.measured[0, 0].tolist() == [[5400000.001, 2]]
    np.testing.assert_equal(seen.measured[0, 1:4, :, 0].numpy(), [[5, NAN], [NAN, NAN], [6, 4]])
    assert seen.geometry[0, 3, :, 0].tolist() == [1, 0]
    assert seen.identity[0, 1, 0] == seen.identity[0, 3, 1] != seen.identity[0, 3, 0]
    narrow = LAYOUT.sequence(table.between(0, 2))
    assert Batch.join([narrow, batch]).sets[0, :, 1].isnan().all()


def test_one_file_and_frames_in_memory_give_the_folders_table(tmp_path):
    folder = log(tmp_path / "a", truth=None)
    table = read_table(folder)
    frames = {file.stem: pd.read_csv(file) for file in folder.iterdir()}
    assert_same(as_table(frames), table)
    long = pd.concat([frame.assign(stream=name.upper()) for name, frame in frames.items()])
    assert_same(as_table(long.rename(columns={"speed (m/s)": "speed"})), table)
    write_table(table, tmp_path / "wide.csv")
    assert_same(read_table(tmp_path / "wide.csv"), table)


@pytest.mark.parametrize("name", ["two_rows", "long"])
def test_a_row_for_each_sensor(shared_data, name):
    folder = shared_data.parent / "faults" / "repeated-times"
    expected = read_table(folder / "one_row.csv").columns
    np.testing.assert_equal(read_table(folder / f"{name}.csv").columns, expected)


def test_a_row_logged_twice_counts_once_and_rival_rows_are_named():
    frame = pd.DataFrame({"time": [0, 0, 1], "gps.x": [1, 1, 3], "gps.y": [2, 2, 4]})
    assert not as_table(frame).sets
    plain = Layout({"gps": ["x", "y"]}, {"gps": []}, [], ["x"], 1.0)
    with pytest.warns(InputWarning, match="gps has several rows at time 0"):
        batch = plain.batch([as_table(frame.assign(**{"gps.x": [1, 2, 3]}))])
    assert batch.measured.tolist() == [[[2, 2], [3, 4]]]


@pytest.mark.parametrize("zeros", ["", "000", "000000"])
def test_times_since_1970_in_any_unit(tmp_path, zeros):
    gps = f"time,x,y\n1248444187250{zeros},1,2\n1248444187300{zeros},3,4\n"
    odometry = "time,speed\n2009-07-24T14:03:07.25Z,1\n"
    table = read_table(log(tmp_path / "a", gps=gps, odometry=odometry, sightings=None, truth=None))
    assert table.time.tolist() == [1248444187.25, 1248444187.3]


def test_a_stream_that_begins_after_midnight(tmp_path):
    gps, odometry = "time,x,y\n23:59:59,1,2\n00:00:02,3,4\n", "time,speed\n00:00:01,1\n"
    table = read_table(log(tmp_path / "a", gps=gps, odometry=odometry, sightings=None, truth=None))
    assert table.time.tolist() == [86399, 86401, 86402]


def test_latitude_and_longitude_become_metres_east_and_north():
    table = as_table({"gps": pd.DataFrame({"time": [0, 1], "lat": [0, 1e-3], "lon": [9, 9.002]})})
    # On the equator, a degree of latitude is 110,574 m, and one of longitude 111,319 m.
    np.testing.assert_allclose(table.columns["gps.x"], [0, 222.639], atol=1e-3)
    np.testing.assert_allclose(table.columns["gps.y"], [0, 110.574], atol=1e-3)
    assert table.origin == (0, 9, 0)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"gps": "time,x,y\n1248444187,1,2\n"}, "times of gps .* need one clock"),
        ({"gps": "stamp,x,y\n0,1,2\n"}, "gps.csv: no header row with a column 'time'"),
        ({"gps": "time,x,y\n0,1,2\n1,far,2\n"}, "gps.csv, row 3, column 'x'"),
        ({"truth": "time,x\n0,1\n0,2\n"}, "truth has different rows at time 0"),
        ({"gps": "time,lat,lon\n0,525000000,134000000\n"}, "decimal degrees"),
    ],
)
def test_mistakes_in_a_log(tmp_path, changed, message):
    with pytest.raises(InputError, match=message):
        read_table(log(tmp_path / "a", **changed))


def test_a_frame_is_checked_as_a_file_is():
    frame = pd.DataFrame({"Time (s)": [1, 0], "A.Azimuth_deg": ["350", 10]})
    assert as_table(frame).columns["a.azimuth_deg"].tolist() == [10, -10]
    assert as_table(frame.set_index("Time (s)")).time.tolist() == [0, 1]
    with pytest.raises(InputError, match=r"mine, row 2, column 'a\.range': 'far'"):
        as_table(pd.DataFrame({"time": [0, 1], "a.range": [1, "far"]}), "mine")
    with pytest.raises(InputError, match="not a list"):
        as_table([frame])


def test_folders_of_logs(tmp_path):
    folders = [log(tmp_path / "train" / name) for name in ("a.2", "a.10")]
    (folders[0] / "track.csv").write_text("time,x,gps.weight\n0,1,1\n")
    (tmp_path / "train" / "track.csv").write_text("time,x,gps.weight\n0,1,1\n")
    assert find_tables(tmp_path) == folders
    assert find_tables(folders[0], "test") == folders[:1]
    data = {"path": tmp_path, "val_share": 0.5, "by_group": True}
    assert [table.name for table in load_split(data, "val")] == ["a.10"]
    with pytest.warns(InputWarning, match="track.csv: ignored"):
        assert "track" not in read_table(folders[0]).streams
    with pytest.raises(InputError, match="not one log"):
        read_table(tmp_path / "train")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_text_that_looks_like_a_formula_stays_text(tmp_path, suffix):
    path = tmp_path / f"track.{suffix}"
    write_frame(pd.DataFrame({"time": [0, 1], "=1+1.x": [-1, 2], "who": ["@ann", "=A1"]}), path)
    if suffix == "xlsx":
        cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
        assert {cell.data_type for cell in cells} == {"s", "n"}
    else:
        rows = csv.reader(path.read_text().splitlines(), delimiter=",\t"[suffix == "tsv"])
        assert list(rows) == [["time", "'=1+1.x", "who"], ["0", "-1", "'@ann"], ["1", "2", "'=A1"]]
    assert read_table(path).columns["=1+1.x"].tolist() == [-1, 2]


def test_up_follows_from_the_elevations_wherever_the_origin_is():
    up = np.array([0.6, 0, 0.8])
    rays = np.random.default_rng(0).normal(size=(9, 3)) * 1e7
    ranges = np.linalg.norm(rays, axis=1)
    rows = pd.DataFrame(rays + 5e6, columns=list("xyz")).assign(
        time=[0] * 6 + [9] * 3, pseudorange=ranges, elevation_rad=np.arcsin(rays @ up / ranges)
    )
    control = ["sky.up_x", "sky.up_y", "sky.up_z"]
    layout = Layout({"sky": ["pseudorange"]}, {"sky": []}, [], ["x"], 1, ["sky"], control)
    np.testing.assert_allclose(
        layout.batch([as_table({"sky": rows})]).control[0], [up] * 2, atol=1e-9
    )
