"""Gehrig's experiment on rendered meetings: the iterated EKF, the JPDAF and the DSW-JPDAF.

All three track in 3-D from GCC-PHAT peaks alone. As in the paper, they are scored while exactly one
person speaks, on the one position they give for the speaker. Settings are tuned on one set of
meetings and reported on another; the network was trained on neither.
"""

import argparse
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import dswtorch as dsw
from dswtorch.models.sensors import TimeDifference
from dswtorch.multitarget.metrics import mote
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.rendering import render_meeting
from dswtorch.speakers.meetings.scene import AUDIO_STEP
from dswtorch.speakers.meetings.scoring import METRE_LIMIT, pair_frames
from dswtorch.speakers.meetings.speaker_models import DELAY_NOISE

FIXED_WEIGHTS = (0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
IEKF_SETTINGS = list(itertools.product((0.01, 0.03, 0.1, 0.3, 1.0), (0.0, 0.5, 0.7, 0.8, 0.9)))


def iterated_ekf(meetings, settings):
    """For each (process noise, lowest peak), the tracks of a filter on each pair's highest peak."""
    cases = [(setting, meeting.scene.delays) for setting in settings for meeting in meetings]
    delay = np.array(
        [np.where(d.score[..., :1] > low, d.delay[..., :1], np.nan) for (_, low), d in cases]
    )
    batch, length, pairs, _ = delay.shape
    receivers = torch.tensor(np.array([d.receivers for _, d in cases])).view(batch, 1, pairs, 6)
    noise = torch.tensor([[noise] for (noise, _), _ in cases], dtype=torch.float64)
    sensors = {str(pair): TimeDifference(3, DELAY_NOISE**2) for pair in range(pairs)}
    ekf = dsw.DSWEKF(dsw.RandomWalk(3, [1.0, 1.0, 0.05]), sensors, iterations=3)
    with torch.no_grad():
        track = ekf(
            dict(zip(sensors, torch.tensor(delay).unbind(2), strict=True)),
            prior=dsw.Gaussian(torch.tensor([0.1, 0.1, 0.7]), torch.tensor([1, 1, 0.05]).diag()),
            dt=AUDIO_STEP,
            geometry=dict(
                zip(sensors, receivers.expand(-1, length, -1, -1).unbind(2), strict=True)
            ),
            process_scale=noise.expand(-1, length),
        )
    times = meetings[0].scene.times
    tables = [
        pd.DataFrame({"time": times, "track": 1, "x": x, "y": y, "speaking": 1.0})
        for x, y in track.mean[..., :2].mT.numpy()
    ]
    return [tables[at : at + len(meetings)] for at in range(0, batch, len(meetings))]


def jpdaf(meetings, weights, smooth=False):
    settings = Settings(weights=weights, smooth=smooth)
    return [track_speakers(replace(meeting.scene, views={}), settings) for meeting in meetings]


def score(meetings, tables):
    """For each meeting: Gehrig's MOTE and MOTP, and the MOTE of everybody who speaks, all along."""
    rows = []
    for meeting, tracks in zip(meetings, tables, strict=True):
        truth = meeting.script.truth().round({"time": 6}).query("speaking == 1")
        alone = truth.drop_duplicates("time", keep=False)
        lately = tracks.groupby("track")["speaking"].transform(lambda one: one.ewm(span=5).mean())
        speaker = tracks.loc[lately.groupby(tracks["time"]).idxmax()]
        frames = pair_frames(alone, speaker, ["x", "y"], alone["time"].to_numpy())
        errors = np.concatenate([frame.distances.ravel() for frame in frames])
        everybody = pair_frames(truth, tracks[lately > 0.3], ["x", "y"], meeting.scene.times)
        close = errors[errors <= METRE_LIMIT]
        rows.append(
            {
                "MOTE %": 100 * mote(frames, METRE_LIMIT),
                "MOTP cm": 100 * close.mean() if len(close) else np.nan,
                "MOTE %, all speakers": 100 * mote(everybody, METRE_LIMIT),
            }
        )
    return pd.DataFrame(rows)


def best(meetings, candidates):
    """The key of `candidates`, which maps settings to tracks, with the lowest MOTE."""
    return min(candidates, key=lambda key: score(meetings, candidates[key])["MOTE %"].mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", type=int, default=8, help="meetings, from seed 1000")
    parser.add_argument("--test", type=int, default=40, help="meetings, from seed 2000")
    parser.add_argument("--weights", default="learned", help="the network to test")
    options = parser.parse_args()
    tuning = [render_meeting(1000 + number) for number in range(options.tuning)]
    test = [render_meeting(2000 + number) for number in range(options.test)]

    ekf = best(tuning, dict(zip(IEKF_SETTINGS, iterated_ekf(tuning, IEKF_SETTINGS), strict=True)))
    fixed = best(tuning, {weight: jpdaf(tuning, weight) for weight in FIXED_WEIGHTS})
    print(f"tuned: process noise and lowest peak {ekf}, fixed weight {fixed}")
    scores = {
        "iterated EKF": score(test, iterated_ekf(test, [ekf])[0]),
        "JPDAF, tuned fixed weight": score(test, jpdaf(test, fixed)),
        "DSW-JPDAF, learned": score(test, jpdaf(test, options.weights)),
        "DSW-JPDAF": score(test, jpdaf(test, "adaptive")),
        "DSW-JPDAF, smoothed": score(test, jpdaf(test, "adaptive", smooth=True)),
    }
    print(pd.DataFrame({name: rows.mean() for name, rows in scores.items()}).T.round(1).to_string())
    gain = scores["JPDAF, tuned fixed weight"] - scores["DSW-JPDAF, learned"]
    for name, values in gain.items():
        print(
            f"learning lowers {name} by {values.mean():.1f} ± {values.sem():.1f} (standard error)"
        )


if __name__ == "__main__":
    main()
