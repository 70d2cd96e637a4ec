"""Frames a second and peak memory of the raw audiovisual model, at two lengths.

The pictures are 120 × 100 pixels, with 1000 samples of two microphones each.
Run from the project's root: python -m benchmarks.structure_speed
"""

import math
import resource
import time

import torch

from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.recording import prepare
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.pictures import render_frames
from tests.speakers.raw.walk import walk

PASSES = 2


def measure(model, pictures, sound):
    start = time.perf_counter()
    model.infer(pictures, sound, "filter")
    filtering = time.perf_counter() - start
    model.fit(pictures, sound, PASSES, tolerance=math.inf)
    return filtering, (time.perf_counter() - start - filtering) / PASSES


def main():
    scene = walk(part=10.0)
    _, pictures, sound = prepare(render_frames(scene), torch.as_tensor(render_sound(scene)))
    model = AudioVisualModel.initial(pictures, sound).fit(pictures, sound, 2, math.inf).model
    print(f"{torch.get_num_threads()} threads, pictures {tuple(pictures.shape[1:])}")
    seconds = []
    for repeats in (1, 8):
        frames = repeats * len(pictures)
        seconds.append(measure(model, pictures.repeat(repeats, 1, 1), sound.repeat(repeats, 1, 1)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        filtering, learning = (frames / taken for taken in seconds[-1])
        print(f"{frames} frames: filters {filtering:.0f}/s, learns {learning:.0f}/s, {peak:.2f} GB")
    ratios = [long / short for short, long in zip(*seconds, strict=True)]
    print("8 times the frames take {:.1f} and {:.1f} times as long".format(*ratios))


if __name__ == "__main__":
    main()
