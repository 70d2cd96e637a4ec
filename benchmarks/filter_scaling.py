"""A training step of the azimuth model at ten times the length and the batch, and its start-up."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import accumulate
from pathlib import Path

import torch
from filter_timing import DT, azimuth_filter, azimuth_problem, options, timed, with_gradients


def training_step(batch: int, steps: int):
    ekf, (truth, observed, logits) = azimuth_filter("auto"), azimuth_problem(batch, steps)
    return lambda: with_gradients(
        ekf(observed, logits.softmax(-1), dt=DT).mean[..., 0], truth, logits
    )


def peak_bytes(function) -> int:
    """Of tensors, the kernel's tape among them. The process's own size is too coarse for this."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        function()
    changes = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in changes))


def first_call(batch: int, steps: int) -> float:
    return timed(training_step(batch, steps), 0).first


def kernels() -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in Path(os.environ["DSWTORCH_CACHE"]).iterdir()}


def main() -> None:
    chosen = options(__doc__)
    batch, steps, base = chosen.batch, chosen.steps, None
    for size in ((batch, steps), (batch, 10 * steps), (10 * batch, steps)):
        step = training_step(*size)
        timing, memory = timed(step, chosen.seconds), peak_bytes(step)
        base = base or (timing, memory)
        print(
            f"{size[0]:4} x {size[1]:4}: {1e3 * timing.usual:6.2f} ms, {memory / 2**20:6.1f} MB:"
            f" {timing.usual / base[0].usual:4.1f} and {memory / base[1]:4.1f} times the first"
        )
    before = kernels()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        second = pool.submit(first_call, batch, steps).result()
    print(
        f"first call: {base[0].first:.2f} s; in a second process {second:.2f} s,"
        f" which compiled {len(kernels().items() - before.items())} of the {len(before)} kernels"
    )


if __name__ == "__main__":
    main()
