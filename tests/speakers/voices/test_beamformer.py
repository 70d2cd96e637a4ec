import numpy as np
import pytest
import torch

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.voices import babble
from dswtorch.speakers.voices.beamformer import METHODS, Route, beamform
from dswtorch.speakers.voices.dereverberation import dereverberate

RATE = 16_000


def circle(degrees, radius):
    angles = np.radians(degrees)
    return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


RIG = Rig(circle(np.arange(0, 360, 60), 0.1))


def route(start_deg, end_deg, first=0.0, last=3.0):
    return Route(np.linspace(first, last, 50), circle(np.linspace(start_deg, end_deg, 50), 2.0))


def free_field(dry, path):
    """Each microphone hears `dry` as it was when the sound set out."""
    times = np.arange(len(dry)) / RATE
    fine = np.fft.irfft(np.fft.rfft(dry), 8 * len(dry)) * 8
    distances = np.linalg.norm(RIG.microphones[:, None] - path.at(times), axis=-1)
    heard = np.interp((times - distances / 343) * 8 * RATE, np.arange(len(fine)), fine)
    return torch.tensor(heard, dtype=torch.float32)


def speech(seed):
    voice = babble(3.0, np.random.default_rng(seed))[: 3 * RATE]
    return voice / voice.std()


def decibels(found, wanted):
    """The wanted signal over all else, whatever the gain."""
    part = wanted * (found @ wanted) / (wanted @ wanted)
    return 20 * torch.log10(part.norm() / (found - part).norm())


def test_delay_and_sum_follows_a_walker_and_divides_white_noise_by_the_microphones():
    path = route(100, 260)
    clean = free_field(np.random.default_rng(0).normal(size=3 * RATE), path)
    noisy = clean + torch.randn_like(clean)
    (voice,) = beamform(noisy, RATE, RIG, [path], "delay_and_sum")
    assert decibels(voice.samples, clean[0]) == pytest.approx(10 * np.log10(6), abs=0.3)
    assert voice.samples @ clean[0] / (clean[0] @ clean[0]) == pytest.approx(1, abs=0.02)


def test_mvdr_separates_two_voices_from_routes_that_are_a_little_off():
    images = [free_field(speech(1), route(0, 25)), free_field(speech(2), route(110, 110))]
    sound = sum(images) + 0.02 * torch.randn_like(images[0])
    routes = [route(5, 30), route(105, 105)]
    mvdr, summed = (beamform(sound, RATE, RIG, routes, method) for method in METHODS)
    for best, plain, image in zip(mvdr, summed, images, strict=True):
        assert decibels(best.samples, image[0]) > max(decibels(plain.samples, image[0]) + 4, 8)


@pytest.mark.parametrize("method", METHODS)
def test_a_voice_lasts_as_long_as_its_route_and_silence_stays_silent(method):
    routes = [route(0, 0, 1.5, 1.75), route(90, 90, 50.0, 60.0)]
    brief, outside = beamform(torch.zeros(6, 3 * RATE), RATE, RIG, routes, method)
    assert (brief.start, len(brief.samples), len(outside.samples)) == (8000, 36_000, 0)
    assert not brief.samples.any()
    assert beamform(torch.zeros(6, RATE), RATE, RIG, [], method) == []


def test_mvdr_survives_a_dead_microphone_twin_channels_and_a_few_samples():
    sound = torch.randn(1, RATE).repeat(6, 1)
    sound[3] = 0
    for length in (RATE, 100):
        (voice,) = beamform(sound[:, :length], RATE, RIG, [route(0, 0)])
        assert len(voice.samples) == length and voice.samples.isfinite().all()


def test_a_late_echo_is_removed():
    dry = torch.randn(8, 2, 600, dtype=torch.cfloat) * torch.randn(600).exp()
    heard = dry.clone()
    for frame in range(3, 600):
        heard[..., frame] += 0.7 * heard[..., frame - 3].flip(1)
    assert (dereverberate(heard) - dry).norm() < 0.15 * (heard - dry).norm()


@pytest.mark.parametrize(
    ("channels", "path", "method", "message"),
    [
        (4, route(0, 0), "mvdr", "has 6 microphones"),
        (6, route(0, 0, 2.0, 1.0), "mvdr", "route 1: expected increasing times"),
        (6, route(0, np.nan), "mvdr", "finite x, y, z"),
        (6, route(0, 0), "gsc", "expected mvdr or delay_and_sum"),
    ],
)
def test_bad_input_is_named(channels, path, method, message):
    with pytest.raises(InputError, match=message):
        beamform(torch.zeros(channels, RATE), RATE, RIG, [path], method)
