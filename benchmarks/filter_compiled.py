"""A training step of a user's own model, with automatic Jacobians: `compiled` beside `torch`."""

import torch
from filter_models import compare
from filter_timing import options

import dswtorch as dsw


class Pendulum(dsw.Motion):
    def __init__(self):
        super().__init__(2, noise=0.1, dims=1, learn_noise=True)
        self.gravity = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, state, dt, control=None):
        angle, speed = state.unbind(-1)
        speed = speed - dt * self.gravity * angle.sin()
        return torch.stack([angle + dt * speed, speed], -1)


class Bob(dsw.Sensor):
    """Where the pendulum's end is."""

    def __init__(self):
        super().__init__(2, noise=0.01, learn_noise=True)

    def forward(self, state, geometry):
        return torch.cat([state[..., :1].sin(), -state[..., :1].cos()], -1)


if __name__ == "__main__":
    chosen = options(__doc__)
    compare(Pendulum(), {"front": Bob(), "back": Bob()}, "compiled", chosen)
