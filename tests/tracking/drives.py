"""Simulated logs of a vehicle that circles, as a dict with a frame for each stream."""

import numpy as np
import pandas as pd

SPEED, RADIUS, EARTH, ORBIT = 4.0, 30.0, 6.371e6, 2.656e7
STILL = 0.25  # seconds of odometry before the first measurement


def pose(time):
    turned = SPEED / RADIUS * time
    return 100 + RADIUS * np.sin(turned), 50 - RADIUS * np.cos(turned), turned


def drive(experiment, seconds=30, seed=0):
    random, time = np.random.default_rng(seed), np.arange(0, seconds, 0.25)
    x, y, _ = pose(time)
    log = {
        "truth": pd.DataFrame({"time": time, "x": x, "y": y}),
        "odometry": pd.DataFrame({"time": time[::2], "speed": SPEED, "yaw_rate": SPEED / RADIUS}),
    }
    if experiment == "gnss":
        log["truth"]["z"] = EARTH
    sensors = {"gnss": _satellites, "vehicle": _fixes, "landmarks": _landmarks}[experiment]
    return log | sensors(time[time >= STILL][::2], random)


def _fixes(time, random):
    x, y, heading = pose(time) + random.normal(0, [[2], [2], [0.03]], (3, len(time)))
    return {
        "gps": pd.DataFrame({"time": time, "x": x, "y": y}),
        "compass": pd.DataFrame(
            {"time": time, "heading_deg": (np.degrees(heading) + 180) % 360 - 180}
        ),
    }


def _each(time, members, random, share):
    """The times and members of the rows, of which `share` are there."""
    step, member = np.nonzero(random.random((len(time), members)) < share)
    return time[step], member


def _landmarks(time, random):
    time, member = _each(time, 6, random, 0.4)
    x, y, heading = pose(time)
    places = 100 + 12 * np.cos(member), 50 + 20 * np.sin(member)
    east, north = places[0] - x, places[1] - y
    bearing = np.arctan2(north, east) - heading + random.normal(0, 0.005, len(time))
    columns = {
        "time": time,
        "landmark": member,
        "range": np.hypot(east, north) + random.normal(0, 0.1, len(time)),
        "bearing_deg": (np.degrees(bearing) + 180) % 360 - 180,
        "x": places[0],
        "y": places[1],
    }
    return {"sightings": pd.DataFrame(columns)}


def _satellites(time, random):
    """At the north pole. Satellite 7 is reflected, and the clock jumps by a millisecond."""
    time, member = _each(time, 9, random, 0.9)
    tilt, azimuth = 0.1 + member / 9, 2.4 * member
    sky = ORBIT * np.stack(
        [np.sin(tilt) * np.cos(azimuth), np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]
    )
    rays = sky - np.stack([*pose(time)[:2], EARTH + 0 * time])
    distance = np.linalg.norm(rays, axis=0)
    clock = 1e4 + 40 * time + 299_792.458 * (time > 12) + 3 * (member % 2)
    columns = {
        "time": time,
        "satellite": [f"S{number}" for number in member],
        "system": np.where(member % 2, "glonass", "gps"),
        "pseudorange": distance + clock + random.normal(0, 1, len(time)) + 150 * (member == 7),
        **dict(zip("xyz", sky, strict=True)),
        "cn0": random.normal(46, 1, len(time)),
        "elevation_deg": np.degrees(np.arcsin(rays[2] / distance)),
    }
    return {"pseudoranges": pd.DataFrame(columns)}
