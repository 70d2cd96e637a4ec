"""A training step on a GPU: the Triton kernel beside the Python loop, and beside the CPU's kernel.

Without a GPU, `TRITON_INTERPRET=1` with a few `--steps` shows that it runs, but times nothing real.
"""

import os

import torch
from filter_timing import (
    DT,
    azimuth_filter,
    azimuth_problem,
    disagreement,
    options,
    timed,
    with_gradients,
)
from torch.profiler import DeviceType, ProfilerActivity, profile

import dswtorch as dsw


def training_step(backend: str, device: str, problem):
    truth, observed, logits = problem
    ekf, truth = azimuth_filter(backend).to(device), truth.to(device)
    observed = {name: y.to(device) for name, y in observed.items()}
    logits = logits.detach().to(device).requires_grad_()

    def step():
        mean = ekf(observed, dsw.SoftmaxWeights(logits), dt=DT).mean
        results = with_gradients(mean[..., 0], truth, logits)
        if device == "cuda":
            torch.cuda.synchronize()
        return results

    return step


def launches(step) -> int:
    """All of them, the loss's too."""
    with profile(activities=[ProfilerActivity.CUDA]) as record:
        step()
    return sum(event.device_type == DeviceType.CUDA for event in record.events())


def main() -> None:
    chosen, device = options(__doc__), "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        raise SystemExit("this benchmark needs a CUDA device")
    print(torch.cuda.get_device_name() if device == "cuda" else "Triton's interpreter")
    print("batch  back end  device         ms  / triton  first call  launches  difference")
    for batch in (chosen.batch, 64 * chosen.batch)[: 1 + (device == "cuda")]:
        problem, base = azimuth_problem(batch, chosen.steps), None
        for backend, place in (("triton", device), ("torch", device), ("fused", "cpu")):
            step = training_step(backend, place, problem)
            timing = timed(step, chosen.seconds, on_gpu=device == "cuda")
            base = base or timing
            difference = disagreement(*([x.cpu() for x in one.result] for one in (timing, base)))
            print(
                f"{batch:5}  {backend:10}{place:7}{1e3 * timing.usual:10.2f}"
                f"{timing.usual / base.usual:10.2f}{timing.first:10.2f} s"
                f"{launches(step) if place == 'cuda' else '':>10}{difference:12.0e}"
            )


if __name__ == "__main__":
    main()
