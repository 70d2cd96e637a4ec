"""Encoders that give a stream's azimuth and reliability features, joined by the filter."""

import math

import torch
from torch import Tensor, nn
from torchaudio.transforms import MelScale, Spectrogram
from torchvision.models import MobileNetV2

from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Track
from dswtorch.filters.weighting import SoftmaxWeights
from dswtorch.models.motion import ConstantVelocity
from dswtorch.models.sensors import RotatingVector
from dswtorch.speakers.encoders.clips import FIELD_OF_VIEW, FPS, MICROPHONES
from dswtorch.speakers.media.sound import RATE

_FEATURES = 8  # reliability features of each stream


class PictureEncoder(nn.Module):
    """The first blocks of a MobileNet vote for the column in which the speaker stands."""

    def __init__(self) -> None:
        super().__init__()
        blocks = [[1, 16, 1, 2], [2, 16, 2, 1]]  # expansion, channels, repeats, stride
        # Without the last layer, which is as wide as ImageNet needs.
        self.trunk = MobileNetV2(width_mult=0.5, inverted_residual_setting=blocks).features[:-1]
        self.head = nn.Conv2d(8, 1 + _FEATURES, 3, padding=1)

    def forward(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """The azimuth (N,) and features (N, F) of `pictures` (N, 3, H, W) in bytes."""
        dtype = self.head.weight.dtype
        pixels = pictures.to(dtype, memory_format=torch.channels_last) / 128 - 1
        maps = self.head(self.trunk(pixels)).to(dtype)  # half precision is too coarse for an angle
        votes = maps[:, 0].logsumexp(-2).softmax(-1)
        across = torch.linspace(1, -1, votes.shape[-1], dtype=dtype, device=votes.device)
        azimuth = ((votes * across).sum(-1) * math.tan(FIELD_OF_VIEW / 2)).atan()
        return azimuth, maps[:, 1:].amax((-2, -1))


class SoundEncoder(nn.Module):
    """A dense network on a spectrogram: its mel levels, and its phases between microphones."""

    def __init__(self, size: int = 320, bands: int = 8, lags: int = 7, hidden: int = 64) -> None:
        super().__init__()
        self.spectrogram = Spectrogram(size, hop_length=size, power=None, center=False)
        self.mel = MelScale(bands, RATE, n_stft=size // 2 + 1)
        self.lags = lags
        inputs = bands + math.comb(MICROPHONES, 2) * (2 * lags + 1)
        self.layers = nn.Sequential(
            nn.BatchNorm1d(inputs),
            nn.Linear(inputs, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, 1 + _FEATURES),
        )

    def forward(self, sound: Tensor) -> tuple[Tensor, Tensor]:
        """The azimuth (N,) and features (N, F) of `sound` (N, microphones, samples)."""
        spectra = self.spectrogram(sound).mT
        first, second = torch.triu_indices(MICROPHONES, MICROPHONES, 1, device=sound.device)
        cross = (spectra[:, first] * spectra[:, second].conj()).sum(-2)
        # Phases wrap round, which a small network learns badly; as delays they do not.
        delays = torch.fft.irfft(cross.sgn()).roll(self.lags, -1)[..., : 2 * self.lags + 1]
        levels = (self.mel(cross.abs().mean(1).T).T.to(sound.dtype) + 1e-6).log()
        outputs = self.layers(torch.cat([levels, delays.flatten(1)], -1)).to(sound.dtype)
        return outputs[:, 0] / 4, outputs[:, 1:]


class EncoderTracker(nn.Module):
    """Both encoders and a DSW-EKF that learns its noise. Unless `dynamic`, all weights are 1."""

    def __init__(self, dynamic: bool) -> None:
        super().__init__()
        self.audio, self.video = SoundEncoder(), PictureEncoder()
        sensors = {name: RotatingVector(0.01, learn_noise=True) for name in ("audio", "video")}
        self.ekf = DSWEKF(ConstantVelocity(1, 0.1, learn_noise=True), sensors)
        self.reliability = nn.Linear(2 * _FEATURES, len(sensors)) if dynamic else None

    def forward(self, pictures: Tensor, sound: Tensor) -> Track:
        """Track `pictures` (B, T, 3, H, W) and `sound` (B, T, microphones, samples)."""
        observations, features, size = {}, [], pictures.shape[:2]
        streams = {"audio": self.audio(sound.flatten(0, 1))}
        streams["video"] = self.video(pictures.flatten(0, 1))
        for name, (azimuth, own) in streams.items():
            observations[name] = self.ekf.sensors[name].encode(azimuth.view(*size, 1))
            features.append(own.unflatten(0, size))
        if self.reliability is None:
            return self.ekf(observations, dt=1 / FPS)
        logits = self.reliability(torch.cat(features, -1)).to(sound.dtype)
        return self.ekf(observations, SoftmaxWeights(logits), dt=1 / FPS)
