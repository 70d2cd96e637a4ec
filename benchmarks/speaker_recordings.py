"""The JPDAF on real recordings: AV16.3, AIRA, the ReSpeaker files and two silent videos."""

import argparse
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.multitarget.metrics import arc_degrees
from dswtorch.speakers.geometry.rig import Rig, read_rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.recording import Detectors, measure_scene
from dswtorch.speakers.meetings.scoring import score_tracks

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
AV163 = DATA / "av163"
YUNET = Detectors(face_file=DATA / "yunet/yunet_n_640_640.onnx")
VARIANTS = {
    "default": Settings(),
    "weights=1.0": Settings(weights=1.0),
    "weights=learned": Settings(weights="learned"),
    "smooth=false": Settings(smooth=False),
}
SCORES = ["mota", "motp", "idf1", "switches", "ospa", "omat"]


def show(rows):
    print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)


def seq45():
    """Three speakers: camera 1's boxes and the azimuths."""
    scene = read_scene(AV163 / "seq45")
    tracks = {name: track_speakers(scene, settings) for name, settings in VARIANTS.items()}
    tracks["no audio"] = track_speakers(replace(scene, directions={}))
    show(
        {
            name: pd.Series(score_tracks(one, AV163 / "seq45")["cam1_px"])[SCORES]
            for name, one in tracks.items()
        }
    )


def seq30():
    """Two speakers: three videos, searched by YuNet, and the azimuths."""
    scenes = {
        smooth: read_scene(AV163 / "seq30", detectors=replace(YUNET, hindsight=smooth))
        for smooth in (True, False)
    }
    rows = {}
    for name, settings in VARIANTS.items():
        for label, kept in (("with audio", {}), ("no audio", {"directions": {}})):
            tracks = track_speakers(replace(scenes[settings.smooth], **kept), settings)
            scores = pd.DataFrame(score_tracks(tracks, AV163 / "seq30"))
            rows[name, label] = {**scores.loc["mota"], "tracks": tracks["track"].nunique()}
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
    """One speaker: the share of the voiced steps that the longest track covers."""
    angles, rows = np.pi * (np.arange(8) / 4 - 1), {}
    ring = 0.1 * np.c_[np.cos(angles), np.sin(angles), np.zeros(8)]
    microphones = np.concatenate([np.add(ring, (0, y, 0)) for y in (0.4, -0.4)])
    files = sorted(AV163.glob("seq11/*.wav"))
    for arrays, own in (("both", slice(16)), ("array 1", slice(8)), ("array 2", slice(8, 16))):
        scene = measure_scene(open_recording(files[own], None, Rig(microphones[own])))
        voiced = np.unique(np.concatenate([heard.time for heard in scene.directions.values()]))
        for name, settings in VARIANTS.items():
            tracks = track_speakers(scene, settings).groupby("track")["time"]
            covered = max(np.isin(voiced, times).mean() for _, times in tracks)
            rows[arrays, name] = {"covered": covered, "tracks": len(tracks)}
    show(rows)


def aira():
    """Still voices in a noisy room: the rows within 20° of one, and the least covered voice."""
    rows = {}
    for folder in sorted(DATA.glob("aira/*/")):
        rig, voices = read_rig(folder / "rig.yaml"), np.loadtxt(folder / "sources.txt", ndmin=1)
        scene = measure_scene(open_recording(folder / "audio.flac", None, rig))
        for name, settings in VARIANTS.items():
            tracks = track_speakers(scene, settings)
            near = arc_degrees(voices[:, None], tracks[["azimuth_deg"]].to_numpy()) <= 20
            rows[folder.name, name] = {
                "tracks": tracks["track"].nunique(),
                "near": near.any(0).mean(),
                "covered": min(tracks["time"][own].nunique() for own in near) / len(scene.times),
            }
    show(rows)


def faces():
    """Four people in one video and two in another: the rows of each track."""
    for path in sorted(DATA.glob("faces/*.mp4")):
        scene = measure_scene(open_recording(None, path, read_rig(DATA / "faces/rig.yaml")), YUNET)
        counts = track_speakers(scene)["track"].value_counts().tolist()
        print(f"{path.name}: {counts} of {len(scene.times)} frames")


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
    parts = {
        part.__name__: part for part in (seq45, azimuths, seq30, seq11, aira, faces, respeaker)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="all of them by default")
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        print(f"\n{name}: {parts[name].__doc__}")
        parts[name]()
