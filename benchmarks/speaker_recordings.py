"""The JPDAF on real recordings: AV16.3 and the ReSpeaker files."""

import argparse
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.multitarget.metrics import arc_degrees
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.recording import Detectors, measure_scene
from dswtorch.speakers.meetings.scoring import score_tracks

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
AV163 = DATA / "av163"
VARIANTS = {
    "default": Settings(),
    "weights=1.0": Settings(weights=1.0),
    "smooth=false": Settings(smooth=False),
}
SCORES = ["mota", "motp", "idf1", "switches", "ospa", "omat"]


def show(rows):
    print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


def seq45():
    """Three speakers: camera 1's boxes and the azimuths."""
    scene = read_scene(AV163 / "seq45")
    tracks = {name: track_speakers(scene, settings) for name, settings in VARIANTS.items()}
    tracks["guess_s=0.4"] = track_speakers(scene, Settings(guess_s=0.4))
    tracks["no audio"] = track_speakers(replace(scene, directions={}))
    show(
        {
            name: pd.Series(score_tracks(one, AV163 / "seq45")["cam1_px"])[SCORES]
            for name, one in tracks.items()
        }
    )


def seq30():
    """Two speakers: three videos, searched by YuNet, and the azimuths."""
    yunet = Detectors(face_file=DATA / "yunet/yunet_n_640_640.onnx")
    scene, rows = read_scene(AV163 / "seq30", detectors=yunet), {}
    for name, one in (("with audio", scene), ("no audio", replace(scene, directions={}))):
        for space, scores in score_tracks(track_speakers(one), AV163 / "seq30").items():
            rows[name, space] = pd.Series(scores)[SCORES]
    show(rows)


def azimuths():
    """seq30 and seq45 from their azimuths alone."""
    rows = {}
    for name, settings in VARIANTS.items():
        scores = {}
        for folder in (AV163 / "seq30", AV163 / "seq45"):
            with tempfile.TemporaryDirectory() as alone:
                shutil.copy(folder / "azimuths.csv", alone)
                scene = read_scene(alone)
            scores[folder.name] = score_tracks(track_speakers(scene, settings), folder)[
                "azimuth_deg"
            ]
        both = pd.DataFrame(scores).T
        error = np.average(both["heard_error"], weights=both["heard"])
        rows[name] = {**both["heard_error"], "both": error, "tracks": both["tracks"].sum()}
    show(rows)


def seq11():
    """One speaker in 3-D from two arrays' delays, against each array's strongest direction."""
    angles = np.pi * (np.arange(8) / 4 - 1)
    ring = 0.1 * np.c_[np.cos(angles), np.sin(angles), np.zeros(8)]
    rig = Rig(np.concatenate([np.add(ring, (0, y, 0)) for y in (0.4, -0.4)]))
    scene = read_scene(AV163 / "seq11", rig)
    tracks = track_speakers(scene)
    longest, rows = tracks[tracks["track"] == tracks["track"].mode()[0]], {}
    for name, heard in scene.directions.items():
        own = pd.DataFrame({"time": heard.time, "own": heard.azimuth}).drop_duplicates("time")
        both = own.merge(longest)
        ours = np.arctan2(both["y"] - heard.origin[1], both["x"] - heard.origin[0])
        gap = np.abs(np.angle(np.exp(1j * (ours - both["own"]).to_numpy()), deg=True))
        rows[name] = {"median_deg": np.median(gap), "share of voiced frames": len(both) / len(own)}
    show(rows)
    print("rows of each track:", tracks["track"].value_counts().tolist())


def respeaker():
    """Still sources at 180° and 225°, against the median azimuths of the two longest tracks."""
    rig = Rig(0.02285 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]]))
    rows = {}
    for path in sorted(DATA.glob("respeaker/two_*.wav")):
        tracks = track_speakers(measure_scene(open_recording(path, None, rig)))
        longest = tracks["track"].value_counts().index[:2]
        found = (tracks["azimuth_deg"] % 360).groupby(tracks["track"]).median()[longest]
        errors = arc_degrees(np.array([[180], [225]]), found.to_numpy()[:, None]).min(1)
        rows[path.stem] = {
            "off 180°": errors[0],
            "off 225°": errors[1],
            "tracks": tracks["track"].max(),
        }
    show(rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (seq45, azimuths, seq30, seq11, respeaker)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="all of them by default")
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        print(f"\n{name}: {parts[name].__doc__}")
        parts[name]()
