"""What stream weights cost over a plain filter, as the state, the streams and their number grow.

"Plain" is the same call with no weights. torch-kf, with all streams stacked into one, is a plain
filter by someone else. All three are given weights of 1, and must agree. Needs the `bench` extra.
"""

import statistics
import time
from functools import partial
from timeit import timeit

import torch
import torch_kf
from filter_timing import clock, disagreement, options, timed, with_gradients

import dswtorch as dsw

# State size, the size of each observation, and the number of streams.
SIZES = [(2, 2, 2), (6, 2, 2), (2, 8, 2), (2, 2, 8)]
SIZES += [(32, 2, 2), (8, 32, 2), (8, 2, 32)]  # "auto" runs these as matrix algebra


def by_torch_kf(kf, measured):
    state = torch_kf.GaussianState(
        torch.zeros(len(measured), kf.state_dim, 1),
        # One for each sequence, as in any extended filter.
        torch.eye(kf.state_dim).repeat(len(measured), 1, 1),
    )
    means = []
    for y in measured.unbind(1):
        state = kf.update(kf.predict(state), y[..., None])
        means.append(state.mean[..., 0])
    return torch.stack(means, 1)


def compare(state: int, size: int, streams: int, chosen) -> None:
    transition, matrices = 0.9 * torch.eye(state), torch.randn(streams, size, state) / state**0.5
    sensors = {str(i): dsw.LinearSensor(h, 1.0, learn_noise=True) for i, h in enumerate(matrices)}
    ekf = dsw.DSWEKF(dsw.LinearMotion(transition, 0.1, learn_noise=True), sensors)
    backend = ekf.choose_backend().name
    steps = chosen.steps if backend == "fused" else max(chosen.steps // 15, 2)  # it is slow
    observed = {name: torch.randn(chosen.batch, steps, size) for name in sensors}
    ones = torch.ones(chosen.batch, steps, streams, requires_grad=True)
    # With one prior and no weights, a large linear model would compute one covariance for all.
    prior = dsw.Gaussian(torch.zeros(state), torch.eye(state).repeat(chosen.batch, 1, 1))

    @torch.no_grad()
    def forward(weights):
        return [ekf(observed, weights, prior).mean]

    def training(weights):
        learned = [*ekf.parameters(), *([] if weights is None else [weights])]
        mean = ekf(observed, weights, prior).mean
        return with_gradients(mean, torch.zeros_like(mean), learned)

    def cost(call) -> float:
        """The two are timed in turns, since a machine's pace drifts by more than they differ."""
        call(None), call(ones)
        ratios, start = [], time.perf_counter()
        while len(ratios) < 5 or time.perf_counter() - start < chosen.seconds:
            weighted, plain = (
                timeit(partial(call, x), timer=clock(), number=1) for x in (ones, None)
            )
            ratios.append(weighted / plain)
        return statistics.median(ratios)

    noises = 0.1 * torch.eye(state), torch.eye(size * streams)
    kf = torch_kf.KalmanFilter(transition, matrices.flatten(0, 1), *noises)
    measured = torch.cat(list(observed.values()), -1)
    peer = timed(lambda: [by_torch_kf(kf, measured)], chosen.seconds)
    weighted = timed(partial(forward, ones), chosen.seconds)
    difference = max(disagreement(forward(given), peer.result) for given in (None, ones))
    print(
        f"{state:5}{size:6}{streams:9}{backend:>9}{1e6 * weighted.usual / steps:10.1f}"
        f"{cost(forward):9.2f}{cost(training):10.2f}"
        f"{weighted.usual / peer.usual:10.3f}{difference:12.0e}"
    )


if __name__ == "__main__":
    chosen = options(__doc__)
    print(f"{'':41}weighted / plain  weighted /")
    print("state  size  streams  backend   µs/step  forward  training  torch-kf  difference")
    for sizes in SIZES:
        compare(*sizes, chosen)
