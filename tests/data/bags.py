"""Bags written by the rosbags package, from messages given as nested dicts."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore


def write_bag(path, messages, storage):
    """`messages` are (topic, type, seconds, fields). Fields that are left out are zero."""
    old = storage == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if old else Stores.ROS2_HUMBLE)
    if old:
        writer, serialise = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        serialise = store.serialize_cdr
    links = {}
    with writer:
        for topic, kind, seconds, fields in sorted(messages, key=lambda message: message[2]):
            kind, nanoseconds = kind.replace("/", "/msg/"), round(seconds * 1e6) * 1000
            if topic not in links:
                links[topic] = writer.add_connection(topic, kind, typestore=store)
            stamp = dict(zip(("sec", "nanosec"), divmod(nanoseconds, 10**9), strict=True))
            header = fields.get("header", {}) | {"stamp": stamp}
            message = _filled(store, kind, fields | {"header": header})
            writer.write(links[topic], nanoseconds + 40_000_000, serialise(message, kind))
    return path


def _filled(store, kind, fields):
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        if node == Nodetype.NAME:
            values[name] = _filled(store, detail, fields.get(name, {}))
        elif node == Nodetype.ARRAY:
            values[name] = np.array(fields.get(name, np.zeros(detail[1])), dtype=float)
        elif node == Nodetype.SEQUENCE:
            values[name] = [_filled(store, detail[0][1], one) for one in fields[name]]
        else:
            values[name] = fields.get(name, "" if detail[0] == "string" else 0)
    return store.types[kind](**values)


def turned(degrees):
    return {"z": np.sin(np.radians(degrees) / 2), "w": np.cos(np.radians(degrees) / 2)}


def driving(speed, yaw_rate):
    return {"twist": {"twist": {"linear": {"x": speed}, "angular": {"z": yaw_rate}}}}
