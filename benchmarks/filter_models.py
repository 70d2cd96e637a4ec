"""A training step of the built-in models: `fused` beside `torch`.

Each filter has two streams of one kind. Gradients go to the logits and to the noise.
"""

import torch
from filter_timing import DT, disagreement, options, timed, with_gradients

import dswtorch as dsw

LEARN = {"learn_noise": True}


def pairs():
    """Motions and sensors of every general kind. `side` is 1 or −1."""
    # Around the path: from one side, float32 rounding alone would part the two back ends.
    receivers = torch.tensor([[[5.0, 0, 0], [-5, 0, 1]], [[0, 5, -3], [0, -5, 3]]])
    return [
        (dsw.ConstantVelocity(1, 0.3, **LEARN), lambda side: dsw.RotatingVector(0.01, **LEARN)),
        (dsw.ConstantAcceleration(2, 0.3, **LEARN), lambda side: dsw.Position(2, 0.01, **LEARN)),
        (
            dsw.LinearMotion(0.9 * torch.eye(4) + 0.02, 0.1, **LEARN),
            lambda side: dsw.LinearSensor(torch.eye(2, 4).roll(1 + side, 1) + 0.1, 0.01, **LEARN),
        ),
        (
            dsw.DampedVelocity(2, 0.3, **LEARN),
            lambda side: dsw.Range(2, 0.01, anchor=[8.0, 8.0 * side], **LEARN),
        ),
        (
            dsw.CoordinatedTurn(0.3, 0.01, **LEARN),
            lambda side: dsw.Bearing(0.01, origin=[-5.0, 5.0 * side], **LEARN),
        ),
        (
            dsw.RandomWalk(3, 0.3, **LEARN),
            lambda side: dsw.TimeDifference(3, 1e-7, receivers=receivers.roll(side, -1), **LEARN),
        ),
        (
            dsw.ConstantVelocity(3, 0.3, **LEARN),
            lambda side: dsw.PinholeCamera(
                0.01, projection=[[4, 0, 0, 20 * side], [0, 4, 0, 0], [0, 0, 1, 8]], **LEARN
            ),
        ),
    ]


def compare(motion, sensors, backend: str, chosen) -> None:
    """Print how a training step on `backend` stands to one on `torch`."""
    pace = torch.rand(chosen.batch, 1, motion.size)
    states = (torch.arange(chosen.steps)[:, None] * DT * pace).sin()
    observed = {}
    with torch.no_grad():
        for name, sensor in sensors.items():
            exact = sensor.expect(states)[0]
            observed[name] = exact + torch.randn_like(exact) * sensor.noise.compact_root().float()
    logits = torch.randn(chosen.batch, chosen.steps, len(sensors), requires_grad=True)

    def timing(backend):
        ekf = dsw.DSWEKF(motion, sensors, backend)

        def train():
            mean = ekf(observed, logits.softmax(-1), dt=DT).mean
            mean, by_logits, *rest = with_gradients(mean, states, [logits, *ekf.parameters()])
            return mean, by_logits, torch.cat([gradient.flatten() for gradient in rest])

        return timed(train, chosen.seconds)

    fast, plain = timing(backend), timing("torch")
    name = " + ".join(type(model).__name__ for model in (motion, next(iter(sensors.values()))))
    print(
        f"{name:35} torch {1e3 * plain.usual:6.0f} ms, {backend} {1e3 * fast.usual:7.2f} ms:"
        f" {plain.usual / fast.usual:6.1f} times; first call {fast.first:.1f} s,"
        f" difference {disagreement(fast.result, plain.result):.0e}"
    )


if __name__ == "__main__":
    chosen = options(__doc__)
    for motion, sensor in pairs():
        compare(motion, {"left": sensor(1), "right": sensor(-1)}, "fused", chosen)
