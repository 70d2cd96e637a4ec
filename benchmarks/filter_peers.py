"""The azimuth model from logits to gradients, beside its peers. Needs the `bench` extra.

A peer has no stream weights, so it gets the equal filter with the noise R/λ.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
import torch_kf
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from filter_timing import (
    DT,
    PROCESS_NOISE,
    SENSOR_NOISE,
    azimuth_filter,
    azimuth_problem,
    disagreement,
    options,
    timed,
    with_gradients,
)
from filterpy.kalman import ExtendedKalmanFilter

import dswtorch as dsw

F = np.array([[1, DT], [0, 1]], dtype=np.float32)
Q = PROCESS_NOISE * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], dtype=np.float32)


def ours(backend, weigh):
    ekf, prior = azimuth_filter(backend), dsw.Gaussian(torch.zeros(2), torch.eye(2))
    return lambda observed, logits: ekf(observed, weigh(logits), prior, DT).mean[..., 0]


def by_torch_kf(observed, logits):
    """It is a linear filter, so each step is linearised for it."""
    measured = torch.cat(list(observed.values()), -1)[..., None]
    noises = (SENSOR_NOISE / logits.softmax(-1)).repeat_interleave(2, -1).diag_embed()
    kf = torch_kf.KalmanFilter(torch.tensor(F), torch.zeros(4, 2), torch.tensor(Q), torch.eye(4))
    state = torch_kf.GaussianState(torch.zeros(len(logits), 2, 1), torch.eye(2))
    angles = []
    for y, noise in zip(measured.unbind(1), noises.unbind(1), strict=True):
        state = kf.predict(state)
        cos, sin = state.mean[:, :1].cos(), state.mean[:, :1].sin()
        jacobian = torch.nn.functional.pad(torch.cat([-sin, cos] * 2, 1), (0, 1))
        linear = y - torch.cat([cos, sin] * 2, 1) + jacobian @ state.mean
        state = kf.update(state, linear, measurement_matrix=jacobian, measurement_noise=noise)
        angles.append(state.mean[:, 0, 0])
    return torch.stack(angles, 1)


def by_filterpy(observed, logits):
    """One sequence at a time, in float64, with no gradients."""
    measured = torch.cat(list(observed.values()), -1).numpy()
    noises = (SENSOR_NOISE / logits.softmax(-1)).repeat_interleave(2, -1).diag_embed().numpy()
    angles = np.empty(measured.shape[:2])
    for sequence, step in np.ndindex(angles.shape):
        if step == 0:
            ekf = ExtendedKalmanFilter(2, 4)
            ekf.x, ekf.F, ekf.Q = np.zeros(2), F, Q
        ekf.predict()
        ekf.update(
            measured[sequence, step],
            lambda x: np.array([[-np.sin(x[0]), 0], [np.cos(x[0]), 0]] * 2),
            lambda x: np.array([np.cos(x[0]), np.sin(x[0])] * 2),
            noises[sequence, step],
        )
        angles[sequence, step] = ekf.x[0]
    return torch.from_numpy(angles)


@jax.vmap
def by_dynamax(measured, logits):
    variances = jnp.repeat(SENSOR_NOISE / jax.nn.softmax(logits), 2, -1)
    model = ParamsNLGSSM(
        initial_mean=jnp.zeros(2),
        initial_covariance=jnp.asarray(F @ F.T + Q),  # it updates first, and predicts after
        dynamics_function=lambda x: F @ x,
        dynamics_covariance=jnp.asarray(Q),
        emission_function=lambda x: jnp.array([jnp.cos(x[0]), jnp.sin(x[0])] * 2),
        emission_covariance=jax.vmap(jnp.diag)(variances),
    )
    posterior = extended_kalman_filter(model, measured, output_fields=["filtered_means"])
    return posterior.filtered_means[:, 0]


def by_hand(measured, logits):
    """All that this one model allows: no matrix, the batch last, and two streams summed into one.

    As their weights sum to 1, the covariance does not even depend on them.
    """
    precision = 1 / SENSOR_NOISE

    def step(belief, row):
        (angle, speed, paa, pas, pss), (cos1, sin1, cos2, sin2, lead) = belief, row
        share = jax.nn.sigmoid(lead)
        east, north = cos2 + share * (cos1 - cos2), sin2 + share * (sin1 - sin2)
        angle = angle + DT * speed
        paa = paa + DT * (2 * pas + DT * pss) + Q[0, 0]
        pas, pss = pas + DT * pss + Q[0, 1], pss + Q[1, 1]
        shrink = 1 / (1 + precision * paa)
        pull = precision * shrink * (north * jnp.cos(angle) - east * jnp.sin(angle))
        angle, speed = angle + paa * pull, speed + pas * pull
        pss = pss - precision * shrink * pas * pas
        return (angle, speed, paa * shrink, pas * shrink, pss), angle

    zero, (first, second) = jnp.zeros(len(logits)), logits.T
    prior = (zero, zero, zero + 1, zero, zero + 1)
    return jax.lax.scan(step, prior, (*measured.T, first - second))[1].T


def torch_calls(function, truth, observed, logits):
    """The forward pass alone, and with the backward pass."""
    return (
        torch.no_grad()(lambda: [function(observed, logits)]),
        lambda: with_gradients(function(observed, logits), truth, logits),
    )


def jax_calls(function, truth, observed, logits):
    measured = torch.cat(list(observed.values()), -1)
    arguments = [jnp.asarray(x.detach().numpy()) for x in (logits, measured, truth)]

    def loss(logits, measured, truth):
        estimate = function(measured, logits)
        return jnp.square(estimate - truth).mean(), estimate

    forward = jax.jit(lambda *arguments: [loss(*arguments)[1]])
    both = jax.jit(lambda *arguments: jax.grad(loss, has_aux=True)(*arguments)[::-1])
    return (
        lambda: jax.block_until_ready(forward(*arguments)),
        lambda: jax.block_until_ready(both(*arguments)),
    )


def main() -> None:
    chosen = options(__doc__)
    problem = azimuth_problem(chosen.batch, chosen.steps)
    in_kernel = ours("auto", lambda logits: dsw.SoftmaxWeights(logits, reject=False))
    calls = {
        "dswtorch": torch_calls(ours("auto", lambda logits: logits.softmax(-1)), *problem),
        "  SoftmaxWeights": torch_calls(in_kernel, *problem),
        "  backend=torch": torch_calls(ours("torch", lambda logits: logits.softmax(-1)), *problem),
        "JAX scan by hand": jax_calls(by_hand, *problem),
        "dynamax": jax_calls(by_dynamax, *problem),
        "torch-kf": torch_calls(by_torch_kf, *problem),
        "filterpy": torch_calls(by_filterpy, *problem)[:1],
    }
    timings = {name: [timed(call, chosen.seconds) for call in own] for name, own in calls.items()}
    for index, title in enumerate(("forward", "with gradients")):
        print(f"\n{title:18}{'ms':>9}{'/ dswtorch':>12}{'/ SoftmaxW.':>13}  first call  difference")
        rows = {name: own[index] for name, own in timings.items() if index < len(own)}
        plain, softmax = list(rows.values())[:2]
        for name, row in rows.items():
            difference = disagreement([np.asarray(x).copy() for x in row.result], plain.result)
            print(
                f"{name:18}{1e3 * row.usual:9.2f}{row.usual / plain.usual:12.2f}"
                f"{row.usual / softmax.usual:13.2f}{row.first:10.2f} s{difference:12.0e}"
            )
    logits = problem[2]
    alone = timed(lambda: torch.autograd.grad(logits.softmax(-1), logits, logits), chosen.seconds)
    print(f"\nof the first row, torch's own softmax and its gradient: {1e3 * alone.usual:.2f} ms")


if __name__ == "__main__":
    main()
