"""What the filter benchmarks share: their options, the clock and the azimuth problem."""

import argparse
import atexit
import os
import shutil
import statistics
import tempfile
import time
from typing import Any, NamedTuple

import torch

import dswtorch as dsw

DT, PROCESS_NOISE, SENSOR_NOISE = 1 / 15, 0.3, 0.01


class Timing(NamedTuple):
    first: float
    """Seconds of the first call, which compiles."""
    usual: float
    """The median of the later ones."""
    result: Any


def options(description: str, steps: int = 450) -> argparse.Namespace:
    """Also empties the caches for this process, so that a first call really compiles."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--seconds", type=float, default=0.5, help="spent repeating each call")
    chosen = parser.parse_args()
    cache = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
    for name in ("DSWTORCH_CACHE", "TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR"):
        os.environ[name] = cache
    torch.manual_seed(0)
    print(f"{chosen.batch} x {chosen.steps} steps, float32, {torch.get_num_threads()} threads")
    return chosen


def clock(on_gpu: bool = False):
    """On one thread, the process's own time, which other programs disturb less."""
    alone = os.environ.get("OMP_NUM_THREADS") == "1" and not on_gpu
    return time.process_time if alone else time.perf_counter


def timed(function, seconds: float, on_gpu: bool = False) -> Timing:
    times, now = [], clock(on_gpu)
    while len(times) < 2 or sum(times[1:]) < seconds:
        start = now()
        result = function()
        times.append(now() - start)
    return Timing(times[0], statistics.median(times[1:]), result)


def disagreement(results, references, limit: float = 2e-3) -> float:
    """The largest difference, as a share of the reference's largest value. Stops above `limit`."""
    worst = 0.0
    for result, reference in zip(results, references, strict=True):
        share = (torch.as_tensor(result) - reference).abs().max() / reference.abs().max()
        if not share <= limit:
            raise SystemExit(f"the results differ by {share:.1e}, so the times do not compare")
        worst = max(worst, share.item())
    return worst


def azimuth_filter(backend: str) -> dsw.DSWEKF:
    sensors = {name: dsw.RotatingVector(noise=SENSOR_NOISE) for name in ("audio", "video")}
    return dsw.DSWEKF(dsw.ConstantVelocity(dims=1, noise=PROCESS_NOISE), sensors, backend)


def azimuth_problem(batch: int, steps: int):
    """The truth (B, T), each stream's observations (B, T, 2), and logits (B, T, 2)."""
    truth = (torch.arange(steps) * DT * torch.rand(batch, 1)).sin()
    angles = {name: truth + 0.1 * torch.randn(batch, steps) for name in ("audio", "video")}
    observed = {name: torch.stack([x.cos(), x.sin()], -1) for name, x in angles.items()}
    return truth, observed, torch.randn(batch, steps, 2, requires_grad=True)


def with_gradients(estimate, truth, inputs):
    """The estimate, and the gradients of its mean squared error."""
    gradients = torch.autograd.grad(torch.nn.functional.mse_loss(estimate, truth), inputs)
    return estimate.detach(), *gradients
