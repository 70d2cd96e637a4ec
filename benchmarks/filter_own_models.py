"""A training step of models as a user writes them, beside dynamax. Needs the `bench` extra.

The models' own parameters learn by the log-likelihood, as dynamax's users train, or by the error
of the means. In a third run a weight for each step learns too, which dynamax gets as the noise R/λ.
Then a user's copy of the azimuth model, with automatic Jacobians, is timed beside the built-in one.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import torch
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
from torch import nn

import dswtorch as dsw

STEP, DRIFT, NOISE = 0.01, 1.0, 0.1


# Each model is a function for either library `xp`, so that the two cannot differ.
def pendulum(xp, state, dt, gravity):
    speed = state[..., 1] - dt * gravity * xp.sin(state[..., 0])
    return xp.stack([state[..., 0] + dt * speed, speed], -1)


def lorenz(xp, state, dt, sigma, rho, beta):
    x, y, z = (state[..., axis] for axis in range(3))
    rates = sigma * (y - x), x * (rho - z) - y, x * y - beta * z
    return state + xp.stack([dt * rate for rate in rates], -1)


def network(xp, state, dt, first, bias, second):
    return state + dt[..., None] * (xp.tanh(state @ first + bias) @ second - state)


def bob(xp, state):
    return xp.stack([xp.sin(state[..., 0]), -xp.cos(state[..., 0])], -1)


class OwnMotion(dsw.Motion):
    def __init__(self, function, size, values):
        super().__init__(size, DRIFT)
        self.function, self.constants = function, nn.ParameterList(map(torch.clone, values))

    def forward(self, state, dt, control=None):
        return self.function(torch, state, dt, *self.constants)


class OwnSensor(dsw.Sensor):
    def __init__(self, function, noise=NOISE):
        super().__init__(2, noise)
        self.function = function

    def forward(self, state, geometry):
        return self.function(torch, state)


def compare(move, measure, size, values, goal, chosen) -> None:
    weighted, by_likelihood = goal == "weights", goal == "likelihood"
    ekf = dsw.DSWEKF(OwnMotion(move, size, values), {"y": OwnSensor(measure)})
    states = [torch.randn(chosen.batch, size) / 3]
    for _ in range(chosen.steps - 1):
        states.append(move(torch, states[-1], torch.tensor(STEP), *values))
    truth = torch.stack(states, 1)
    observed = measure(torch, truth) + NOISE**0.5 * torch.randn(*truth.shape[:2], 2)
    # dynamax updates first, so our first step is one of no length.
    dt = torch.full(truth.shape[:2], STEP).index_fill(1, torch.tensor(0), 0)
    weights = (0.5 + torch.rand(*truth.shape[:2], 1)).requires_grad_() if weighted else None
    learned = [*ekf.parameters(), *[weights] * weighted]

    def training_step():
        track = ekf({"y": observed}, weights, dt=dt)
        if by_likelihood:
            return track.mean.detach(), *torch.autograd.grad(track.log_likelihood.sum(), learned)
        return with_gradients(track.mean, truth, learned)

    ours = timed(training_step, chosen.seconds)

    def one_sequence(values, observed, weights):
        model = ParamsNLGSSM(
            *(jnp.zeros(size), jnp.eye(size)),
            *(lambda x: move(jnp, x, jnp.float32(STEP), *values), DRIFT * STEP * jnp.eye(size)),
            lambda x: measure(jnp, x),
            NOISE * jnp.eye(2) / (weights[..., None] if weighted else 1),
        )
        return extended_kalman_filter(model, observed, output_fields=["filtered_means"])

    def loss(values, weights, observed, truth):
        posterior = jax.vmap(one_sequence, (None, 0, 0))(values, observed, weights)
        mean = posterior.filtered_means
        if by_likelihood:
            return posterior.marginal_loglik.sum(), mean
        return jnp.square(mean - truth).mean(), mean

    both = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    arguments = values, weights, observed, truth
    arguments = jax.tree.map(lambda x: jnp.asarray(x.detach().numpy()), arguments)
    theirs = timed(lambda: jax.block_until_ready(both(*arguments)), chosen.seconds)
    results = map(np.array, jax.tree.leaves(theirs.result[::-1]))
    difference = disagreement(results, ours.result, limit=1e-2)
    print(
        f"{move.__name__:9}{goal:11}{ekf.choose_backend().name}"
        f" {1e3 * ours.usual:5.2f} ms, first call {ours.first:.1f} s; dynamax"
        f" {1e3 * theirs.usual:4.0f} ms: {theirs.usual / ours.usual:4.0f} times;"
        f" difference {difference:.0e}"
    )


class Gliding(dsw.Motion):
    def __init__(self):
        super().__init__(2, PROCESS_NOISE)

    def forward(self, state, dt, control=None):
        return torch.stack([state[..., 0] + dt * state[..., 1], state[..., 1]], -1)

    def noise_root(self, dt):
        entries = [dt / 3**0.5, 0 * dt, 0 * dt + 3**0.5 / 2, 0 * dt + 0.5]
        root = torch.stack(entries, -1) * (PROCESS_NOISE * dt[..., None]).sqrt()
        return root.unflatten(-1, (2, 2))


def compare_a_copy(chosen) -> None:
    def compass(xp, state):
        return xp.stack([state[..., 0].cos(), state[..., 0].sin()], -1)

    truth, observed, logits = azimuth_problem(chosen.batch, chosen.steps)
    copy = dsw.DSWEKF(Gliding(), {name: OwnSensor(compass, SENSOR_NOISE) for name in observed})

    def timing(ekf):
        weights = dsw.SoftmaxWeights(logits)
        return timed(
            lambda: with_gradients(ekf(observed, weights, dt=DT).mean[..., 0], truth, logits),
            chosen.seconds / 10,
        )

    pairs = [(timing(copy), timing(azimuth_filter("auto"))) for _ in range(10)]
    disagreement(*(one.result for one in pairs[0]))
    ratio = statistics.median(own.usual / built_in.usual for own, built_in in pairs)
    print(f"a user's copy of the azimuth model takes {ratio:.2f} times the built-in's time")


if __name__ == "__main__":
    chosen = options(__doc__)
    layers = [torch.randn(2, 16), torch.randn(16) / 4, torch.randn(16, 2) / 4]
    models = [
        (pendulum, bob, 2, [torch.tensor(9.8)]),
        (lorenz, lambda xp, x: x[..., :2], 3, list(torch.tensor([10, 28, 8 / 3]))),
        (network, lambda xp, x: x, 2, layers),
    ]
    for model in models:
        for goal in ("likelihood", "error", "weights"):
            compare(*model, goal, chosen)
    compare_a_copy(chosen)
