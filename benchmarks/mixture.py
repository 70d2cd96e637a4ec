"""The mixture tracker on AV16.3, with and without audio, beside the JPDAF; its time and memory."""

import os
import resource
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.mixture.tracker import track_mixture
from dswtorch.speakers.meetings.recording import Detectors
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.meetings.scoring import score_tracks

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRACKERS = {"mixture": track_mixture, "JPDAF": track_speakers}


def speed(folder: Path, detectors: Detectors) -> Scene:
    start = time.perf_counter()
    scene = read_scene(folder, detectors=detectors)
    detected = time.perf_counter()
    track_mixture(scene)
    video = scene.step * sum(len(view.frame_times) for view in scene.views.values())
    detecting, tracking = (detected - start) / video, (time.perf_counter() - detected) / video
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"Seconds for each second of one camera: {detecting:.2f} to find faces, {tracking:.2f} to "
        f"track. Peak memory: {peak:.0f} MB."
    )
    return scene


def compare(title: str, scenes: list[Scene], truth: Path) -> None:
    """Print each camera's MOTA, and the other scores as means over the cameras."""
    rows = {}
    for name, tracker in TRACKERS.items():
        for label, kept in (("with audio", {}), ("without", {"directions": {}})):
            pixels, azimuths = {}, []
            for scene in scenes:
                scores = score_tracks(tracker(replace(scene, **kept)), truth)
                pixels |= {camera: scores[f"{camera}_px"] for camera in scene.views}
                azimuths.append(scores["azimuth_deg"]["mota"])
            table = pd.DataFrame(pixels).T
            rows[f"{name}, {label}"] = {
                **(100 * table["mota"]),
                **table[["motp", "ospa", "omat"]].mean(),
                "azimuth mota": 100 * sum(azimuths) / len(azimuths),
            }
    print(f"\n{title}\n{pd.DataFrame(rows).T.round(1)}", flush=True)


if __name__ == "__main__":
    seq30, seq45 = DATA / "av163/seq30", DATA / "av163/seq45"
    whole = speed(seq30, Detectors(face_file=DATA / "yunet/yunet_n_640_640.onnx"))
    alone = [replace(whole, views={name: view}) for name, view in whole.views.items()]
    compare("seq30, each camera alone", alone, seq30)
    compare("seq30, three cameras", [whole], seq30)
    compare("seq45, one camera's boxes", [read_scene(seq45)], seq45)
