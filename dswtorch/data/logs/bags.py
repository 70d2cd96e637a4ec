"""ROS 1 and ROS 2 bags and MCAP files, as the streams of a log."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dswtorch.data.limits import MAX_MAGNITUDE, MAX_ROWS, check_limit
from dswtorch.data.logs.merging import TRUTH
from dswtorch.data.logs.streams import stream_name
from dswtorch.errors import InputError, InputWarning

Row = dict[str, Any]

_TRUTH_TOPIC = re.compile(r"truth|(^|_)gt($|_)")
# The stream of a bag's only topic of a type, unless that topic is named as a stream would be.
_ROLES = {"NavSatFix": "gps", "Odometry": "odometry", "Imu": "compass"}
_ROS_NAMES = ("fix", "odom", "imu")


def _point(point: Any) -> Row:
    return {"x": point.x, "y": point.y, "z": point.z}


def _heading(q: Any) -> Row:
    east, north = q.w**2 + q.x**2 - q.y**2 - q.z**2, 2 * (q.w * q.z + q.x * q.y)
    return {"heading_deg": math.degrees(math.atan2(north, east))} if east or north else {}


def _pose(pose: Any) -> Row:
    return _point(pose.position) | _heading(pose.orientation)


def _variances(covariance: np.ndarray) -> Row:
    """Of x and y. ROS marks an unknown covariance by zeros or by −1."""
    x, y = covariance[0], covariance[math.isqrt(len(covariance)) + 1]
    return {"x_variance": x, "y_variance": y} if x > 0 and y > 0 else {}


def _uncertain_pose(message: Any) -> Row:
    return _pose(message.pose.pose) | _variances(message.pose.covariance)


def _twist(twist: Any) -> Row:
    return {"speed": twist.linear.x, "yaw_rate": twist.angular.z}


def _fix(fix: Any) -> Row:
    place = {"latitude": fix.latitude, "longitude": fix.longitude, "altitude": fix.altitude}
    return place | _variances(fix.position_covariance) if fix.status.status >= 0 else {}


def _imu(imu: Any) -> Row:
    heading = _heading(imu.orientation) if imu.orientation_covariance[0] >= 0 else {}
    return heading | {"yaw_rate": imu.angular_velocity.z}


def _range(ping: Any) -> Row:
    limited = ping.max_range > ping.min_range
    valid = ping.min_range <= ping.range <= ping.max_range if limited else True
    return {"range": ping.range if valid else math.nan, "anchor": ping.header.frame_id}


_READERS: dict[str, Callable[[Any], Row]] = {
    "NavSatFix": _fix,
    "Odometry": lambda message: _twist(message.twist.twist) | _uncertain_pose(message),
    "Twist": _twist,
    "TwistStamped": lambda message: _twist(message.twist),
    "TwistWithCovarianceStamped": lambda message: _twist(message.twist.twist),
    "Pose": _pose,
    "PoseStamped": lambda message: _pose(message.pose),
    "PoseWithCovarianceStamped": _uncertain_pose,
    "PointStamped": lambda message: _point(message.point),
    "Imu": _imu,
    "Range": _range,
}


def read_bag(path: Path) -> dict[str, pd.DataFrame]:
    """A stream for each topic of a known type, timed by its messages' own stamps."""
    rows: dict[tuple[str, str], list[Row]] = defaultdict(list)
    places: dict[str, Row] = {}
    for topic, kind, nanoseconds, message in _messages(path):
        if kind == "TFMessage":
            places |= {
                t.child_frame_id: _point(t.transform.translation) for t in message.transforms
            }
            continue
        if hasattr(message, "header"):
            stamp = message.header.stamp
            nanoseconds = stamp.sec * 10**9 + stamp.nanosec or nanoseconds
        rows[topic, kind].append(
            {"time": (nanoseconds + 500) // 1000 / 1e6} | _READERS[kind](message)
        )
    if not rows:
        raise InputError(f"{path}: has no message of the types {', '.join(_READERS)}")
    names = _stream_names(path, list(rows))
    return {name: _frame(own, places) for name, own in zip(names, rows.values(), strict=True)}


def _messages(path: Path) -> Iterator[tuple[str, str, int, Any]]:
    """The topic, type, time of recording and content of each message that is of use."""
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: to read a bag, pip install 'dswtorch[ros]'") from error
    try:
        # Older ROS 2 bags do not define their types.
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as bag:
            wanted = [link for link in bag.connections if _is_wanted(link.topic, link.msgtype)]
            check_limit(path, sum(link.msgcount for link in wanted), MAX_ROWS, "messages")
            for link, nanoseconds, data in bag.messages(wanted) if wanted else ():
                kind = link.msgtype.rpartition("/")[2]
                yield link.topic, kind, nanoseconds, bag.deserialize(data, link.msgtype)
    except InputError:
        raise
    except Exception as error:  # each storage meets damage with errors of its own
        raise InputError(f"{path}: is not a readable bag ({error})") from error


def _is_wanted(topic: str, message_type: str) -> bool:
    package, _, kind = message_type.split("/")
    standard = package in ("geometry_msgs", "nav_msgs", "sensor_msgs") and kind in _READERS
    return standard or (kind == "TFMessage" and topic.endswith("tf_static"))


def _stream_names(path: Path, topics: list[tuple[str, str]]) -> list[str]:
    names = [stream_name(topic.strip("/").replace("/", "_")) for topic, _ in topics]
    true = [index for index, name in enumerate(names) if _TRUTH_TOPIC.search(name)]
    if len(true) == 1:
        names[true[0]] = TRUTH
    elif true and TRUTH not in names:
        found = ", ".join(topics[index][0] for index in true)
        message = f"{path}: any of {found} may be the truth, so none is taken for it"
        warnings.warn(message, InputWarning, stacklevel=4)
    for kind, role in _ROLES.items():
        own = [i for i, (_, other) in enumerate(topics) if other == kind and i not in true]
        if len(own) == 1 and role not in names:
            nested = "/" in topics[own[0]][0].strip("/")
            names[own[0]] = role if nested or names[own[0]] in _ROS_NAMES else names[own[0]]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{path}: two topics would both be the stream '{twice}'")
    return names


def _frame(rows: list[Row], places: dict[str, Row]) -> pd.DataFrame:
    frame = pd.DataFrame([row | places.get(row.get("anchor", ""), {}) for row in rows])
    if "anchor" in frame and frame["anchor"].nunique() == 1:
        frame = frame.drop(columns="anchor")
    numbers = frame.select_dtypes("number").astype(np.float64)
    frame[numbers.columns] = numbers.where(numbers.abs() <= MAX_MAGNITUDE)
    return frame.sort_values("time", kind="stable")
