"""The JPDAF against Stone Soup's on one scene, and ten speakers in clutter against the clock."""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import torch

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.scene import AUDIO_STEP, Directions, Scene, View

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.multitarget.stone_soup import our_problem, run_stone_soup, simulate

SECONDS, SPEAKERS = 20, 10


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def crowd():
    """Everybody walks and talks; a frame also has two false azimuths and half a false face."""
    rng, times = np.random.default_rng(0), np.arange(round(SECONDS / AUDIO_STEP)) * AUDIO_STEP
    camera = Camera.from_fov(1.3, (1280, 720), (-5, 0, 2), pitch=-0.3)
    angle = np.arange(SPEAKERS) * 2 * np.pi / SPEAKERS + 0.2 * times[:, None]
    mouths = np.stack([2 * np.cos(angle), 2 * np.sin(angle), 0.6 + 0 * angle], -1)
    when = np.broadcast_to(times[:, None], angle.shape)

    def detect(values, noise, false_each_frame, low, high):
        found, count = rng.random(angle.shape) < 0.8, round(false_each_frame * len(times))
        true = np.c_[when[found], rng.normal(values[found], noise)]
        rows = np.r_[
            true, np.c_[rng.choice(times, count), rng.uniform(low, high, (count, len(low)))]
        ]
        return rows[rows[:, 0].argsort()].T

    heard, azimuth = detect(angle[..., None], 0.04, 2, [-np.pi], [np.pi])
    faces = np.dstack([camera.project(mouths), 143 / camera.to_camera(mouths)[..., 2]])
    seen, u, v, size = detect(faces, 1.5, 0.5, [0, 0, 15], [1280, 720, 60])
    boxes = np.c_[u - size / 3, v - 0.75 * size, u + size / 3, v + size / 4]
    return Scene(
        Rig(np.array([[0.1, 0, 0], [-0.05, 0.1, 0], [-0.05, -0.1, 0]]), {"cam1": camera}),
        {"audio": Directions(np.zeros(3), heard, azimuth, heard * np.nan)},
        {"cam1": View(camera, times, seen, boxes, seen * np.nan)},
    )


def main():
    torch.set_num_threads(1)
    scene = crowd()
    first = timed(track_speakers, scene)[1]
    print(f"the first call, which loads or compiles the machine code: {first:.1f} s")
    for smooth in (True, False):
        tracks, seconds = timed(track_speakers, scene, Settings(smooth=smooth))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # kilobytes on Linux
        print(
            f"{SPEAKERS} speakers in clutter, {smooth=}: {SECONDS / seconds:.1f} x real time, "
            f"{peak:.2f} GB, {tracks['track'].nunique()} tracks, "
            f"{tracks.groupby('time').size().mean():.1f} a frame"
        )
    from stonesoup.dataassociator.probability import JPDA, JPDAwithEHM2

    for targets in (3, 6):
        first, points = simulate(targets, steps=40, side=20, clutter=0.03)
        jpdaf, scans, prior = our_problem(first, points, 0.03)
        with torch.no_grad():
            jpdaf({"points": scans.at(slice(2))}, None, prior, 1.0)
            ours, our_time = timed(jpdaf, {"points": scans}, None, prior, 1.0)
        for associator in (JPDA, JPDAwithEHM2):
            run_stone_soup(first, points[:1], 0.03, associator=associator)
            theirs, their_time = timed(run_stone_soup, first, points, 0.03, associator=associator)
            gap = np.abs(ours.mean[0].numpy() - [step[0] for step in theirs]).max()
            print(
                f"{targets} targets: {their_time / our_time:.0f} x {associator.__name__} "
                f"({our_time:.3f} and {their_time:.3f} s; the tracks differ by {gap:.0e})"
            )


if __name__ == "__main__":
    main()
