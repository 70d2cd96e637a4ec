"""Who spoke when in rendered meetings of three: the diarisation error rate of both trackers."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.mixture.tracker import track_mixture
from dswtorch.speakers.meetings.recording import measure_scene
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scene import Room, Scene, Talker, within
from dswtorch.speakers.scenes.writing import write_scene
from dswtorch.speakers.voices.turns import Turn, speech_turns

MEETINGS, DURATION = 4, 20.0
ANGLES = np.arange(8) * np.pi / 4
MICROPHONES = 0.1 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.zeros(8)])
RIG = Rig(MICROPHONES, {"cam1": Camera.from_fov(np.radians(90), (400, 224))})


def meeting(seed: int) -> Scene:
    """People who sway, take turns that may overlap by 0.5 s, and are each hidden for 1.5 s."""
    rng, spans, start, person = np.random.default_rng(seed), [[], [], []], 0.5, 0
    while start < DURATION:
        person, end = (person + rng.integers(1, 3)) % 3, start + rng.uniform(1.5, 3.5)
        spans[person].append((start, end))
        start = end + rng.uniform(-0.5, 0.7)
    talkers = []
    for person, speaks in enumerate(spans):
        azimuth = np.radians(30 * (person - 1) + rng.uniform(-6, 6, 6))
        places = rng.uniform(1.1, 1.4) * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
        waypoints = np.column_stack([np.linspace(0, DURATION, 6), places, np.full(6, 0.15)])
        hidden = rng.uniform(2, DURATION - 3)
        actor = synthetic_actor(3 * seed + person)
        talkers.append(Talker(actor, waypoints, speaks, [(hidden, hidden + 1.5)]))
    return Scene(RIG, talkers, DURATION, room=Room(t60=rng.uniform(0.2, 0.45)), seed=seed)


def errors(found: list[Turn], true: list[Turn]) -> dict[str, int]:
    """Missed, false, confused and true speech in hundredths of a second, with no collar."""
    times = np.arange(0, DURATION, 0.01)

    def activity(turns):
        spans = [[t[:2] for t in turns if t.track == one] for one in {t.track for t in turns}]
        return np.reshape([within(times, own) for own in spans], (-1, len(times))).astype(int)

    ours, theirs = activity(found), activity(true)
    shared, surplus = ours @ theirs.T, ours.sum(0) - theirs.sum(0)
    right = shared[linear_sum_assignment(shared, maximize=True)].sum()
    return {
        "missed": (-surplus).clip(min=0).sum(),
        "false": surplus.clip(min=0).sum(),
        "confused": np.minimum(ours.sum(0), theirs.sum(0)).sum() - right,
        "speech": theirs.sum(),
    }


if __name__ == "__main__":
    rows = []
    for seed in range(200, 200 + MEETINGS):
        script = meeting(seed)
        true = speech_turns(script.truth().rename(columns={"person": "track"}), 1 / script.fps)
        with tempfile.TemporaryDirectory() as folder:
            write_scene(script, folder)
            files = (Path(folder) / name for name in ("audio.wav", "video.mp4", "rig.yaml"))
            scene = measure_scene(open_recording(*files))
            for name, tracker in (("JPDAF", track_speakers), ("mixture", track_mixture)):
                tracks = tracker(scene)
                found = errors(speech_turns(tracks, scene.step), true)
                rows.append({"tracker": name, **found, "tracks": tracks["track"].nunique()})
    table = pd.DataFrame(rows).groupby("tracker").sum()
    shares = 100 * table[["missed", "false", "confused"]].div(table["speech"], axis=0)
    print(shares.assign(error=shares.sum(axis=1), tracks=table["tracks"]).round(1))
