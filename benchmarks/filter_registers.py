"""Registers and spills of the Triton kernels, compiled ahead of time. Needs no GPU."""

import os
import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import torch
import triton
from filter_timing import azimuth_filter

import dswtorch as dsw
from dswtorch.filters.kernels.function import Program


def ranges() -> dsw.DSWEKF:
    anchors = {str(i): dsw.Range(2, 0.01, anchor=[i % 2, i // 2, 1.0]) for i in range(4)}
    return dsw.DSWEKF(dsw.ConstantVelocity(2, 0.3), anchors)


def kernels(ekf: dsw.DSWEKF) -> dict:
    """Those of a training step from logits and slopes to a loss on the mean."""
    observed = {name: torch.ones(1, 2, sensor.size) for name, sensor in ekf.sensors.items()}
    weights = dsw.SoftmaxWeights(*torch.ones(2, 1, 2, len(observed), requires_grad=True))
    node = ekf(observed, weights, dt=torch.ones(1, 2)).mean.grad_fn
    program: Program = node.plan[0]
    seeded = (False, False, False, True, False, False, False)
    build = partial(program.kernel, "triton")
    return {"forward": build(), "backward": build(seeded, node.needs_input_grad[4:])}


def usage(ptx: str) -> str:
    target = re.search(r"\.target (\w+)", ptx)[1]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(ptx)
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={target}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return ", ".join(re.findall(r"\d+ registers|\d+ bytes spill \w+", log))


if __name__ == "__main__":
    cache = tempfile.TemporaryDirectory()  # an empty one, so that each kernel really compiles
    os.environ["TRITON_CACHE_DIR"] = cache.name
    for model, ekf in (("azimuth", azimuth_filter("auto")), ("four ranges", ranges())):
        for direction, kernel in kernels(ekf).items():
            for capability in (80, 90):
                start = sum(os.times()[:4])  # with the assembler's process
                ptx = kernel.compiled_for(capability).asm["ptx"]
                seconds = sum(os.times()[:4]) - start
                print(f"{model:12}{direction:9}sm_{capability}: {usage(ptx)}; {seconds:.0f} s")
    cache.cleanup()
