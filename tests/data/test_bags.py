import numpy as np
import pytest

from dswtorch.data.folders import find_tables
from dswtorch.data.table import read_table
from dswtorch.errors import InputError

pytest.importorskip("rosbags")
from tests.data.bags import driving, turned, write_bag

T, NAN = 1_700_000_000, np.nan
FIX = {"latitude": 0, "longitude": 9, "position_covariance": [4, 0, 0, 0, 9, 0, 0, 0, 1]}
DRIVE = [
    ("/gps/fix", "sensor_msgs/NavSatFix", T, FIX),
    ("/gps/fix", "sensor_msgs/NavSatFix", T + 0.5, {"status": {"status": -1}}),
    ("/gps/fix", "sensor_msgs/NavSatFix", T + 1, {"latitude": 1e-3, "longitude": 9}),
    ("/odom", "nav_msgs/Odometry", T + 0.25, driving(2, -0.1)),
    ("/imu/data", "sensor_msgs/Imu", T + 1, {"orientation": turned(120)}),
    ("/ground_truth", "geometry_msgs/PoseStamped", T + 1, {"pose": {"position": {"y": 110}}}),
    ("/battery", "sensor_msgs/Temperature", T + 3, {}),
]


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap", "bare mcap"])
def test_standard_messages_become_streams(tmp_path, storage):
    path = tmp_path / ("drive.bag" if storage == "ros1" else "drive")
    write_bag(path, DRIVE, storage.split()[-1])
    assert find_tables(tmp_path) == [path]
    table = read_table(next(path.glob("*.mcap")) if storage == "bare mcap" else path)
    assert (table.name, table.streams) == ("drive", ["gps", "odometry", "compass"])
    expected = {
        "time": [T, T + 0.25, T + 0.5, T + 1],
        "gps.y": [0, NAN, NAN, 110.574],
        "gps.y_variance": [9, NAN, NAN, NAN],
        "odometry.yaw_rate": [NAN, -0.1, NAN, NAN],
        "compass.heading_deg": [NAN, NAN, NAN, 120],
        "truth.y": [NAN, NAN, NAN, 110],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table.columns[name], values, rtol=0, atol=1e-3, err_msg=name)


def test_ranges_are_a_set_whose_anchors_stand_at_their_static_frames(tmp_path):
    frames = [{"child_frame_id": f"a{x}", "transform": {"translation": {"x": x}}} for x in (1, 2)]
    messages = [("/tf_static", "tf2_msgs/TFMessage", T, {"transforms": frames})]
    for frame, metres in (("a2", 5), ("a1", 99)):
        ping = {"header": {"frame_id": frame}, "range": metres, "max_range": 50}
        messages.append(("/uwb", "sensor_msgs/Range", T, ping))
    members = read_table(write_bag(tmp_path / "a", messages, "mcap")).sets["uwb"]
    np.testing.assert_equal([members.columns[name] for name in ("range", "x")], [[5, NAN], [2, 1]])


def test_a_bag_that_is_cut_short_or_of_no_use(tmp_path):
    with pytest.raises(InputError, match="no message of the types NavSatFix"):
        read_table(write_bag(tmp_path / "other.bag", DRIVE[-1:], "ros1"))
    path = write_bag(tmp_path / "drive.bag", DRIVE, "ros1")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"drive\.bag: is not a readable bag"):
        read_table(path)
