"""Linear models of growing size, beside torch-kf. Needs the `bench` extra.

Each sequence has a covariance of its own, as it must once one has a gap or weights. Gradients go to
the observations and the process noise. With one prior for all, both filters compute one covariance.
"""

import torch
import torch_kf
from filter_timing import disagreement, options, timed, with_gradients

import dswtorch as dsw


def compare(state: int, size: int, shared: bool, chosen) -> None:
    transition = 0.95 * torch.linalg.qr(torch.randn(state, state)).Q
    matrix, noise = torch.randn(size, state) / state**0.5, torch.tensor(0.1, requires_grad=True)
    observed = torch.randn(chosen.batch, chosen.steps, size, requires_grad=True)
    covariance = torch.eye(state) if shared else torch.eye(state).repeat(chosen.batch, 1, 1)
    prior = dsw.Gaussian(torch.zeros(chosen.batch, state), covariance)
    ekf = dsw.DSWEKF(dsw.LinearMotion(transition, noise), {"y": dsw.LinearSensor(matrix, 1.0)})

    truth = torch.zeros(chosen.batch, chosen.steps, state)

    def ours():
        return ekf({"y": observed}, prior=prior).mean

    def theirs():
        kf = torch_kf.KalmanFilter(transition, matrix, noise * torch.eye(state), torch.eye(size))
        belief, means = torch_kf.GaussianState(prior.mean[..., None], prior.covariance), []
        for y in observed.unbind(1):
            belief = kf.update(kf.predict(belief), y[..., None])
            means.append(belief.mean[..., 0])
        return torch.stack(means, 1)

    line = f"{state:5}{size:10}{'shared' if shared else 'own':>8}{ekf.choose_backend().name:>9}"
    for call in (
        lambda run: torch.no_grad()(lambda: [run()]),
        lambda run: lambda: with_gradients(run(), truth, [observed, noise]),
    ):
        own, peer = (timed(call(run), chosen.seconds) for run in (ours, theirs))
        disagreement(own.result, peer.result)
        line += f"{1e3 * own.usual:10.1f}{peer.usual / own.usual:12.2f}"
    print(line)


if __name__ == "__main__":
    chosen = options(__doc__, steps=100)
    print(f"{'':32}{'forward':>22}{'with gradients':>22}")
    print(f"state  observed   prior  backend{2 * '        ms  torch-kf /'}")
    for state in (4, 16, 32, 64):
        for size, shared in sorted({(2, False), (state // 2, False), (state // 2, True)}):
            compare(state, size, shared, chosen)
