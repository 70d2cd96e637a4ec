"""Models as a user would write them."""

import torch

import dswtorch as dsw


class Pendulum(dsw.Motion):
    def __init__(self, noise=0.1, learn_noise=False):
        super().__init__(2, noise, dims=1, learn_noise=learn_noise)
        self.gravity = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, state, dt, control=None):
        angle, speed = state.unbind(-1)
        push = 0 if control is None else control[..., 0]
        speed = speed + dt * (push - self.gravity * angle.sin())
        return torch.stack([angle + dt * speed, speed], -1)


class Compass(dsw.Sensor):
    def __init__(self, noise=0.1, learn_noise=False):
        super().__init__(2, noise, learn_noise=learn_noise)

    def forward(self, state, geometry):
        return self.encode(state[..., :1])

    def encode(self, measured):
        return torch.cat([measured.cos(), measured.sin()], -1)
