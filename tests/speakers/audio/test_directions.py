import math

import numpy as np
import pyroomacoustics as pra
import pytest
import torch

from dswtorch.speakers.audio.directions import SrpPhat, gcc_phat, phat_cross_spectra
from dswtorch.speakers.audio.spectra import FREQUENCIES, SPEECH_BAND, spectra
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import Sound
from tests.speakers.recordings import SQUARE, plane_wave

HISS = np.random.default_rng(0).normal(size=4096)
BAND = FREQUENCIES[SPEECH_BAND]
LINE = np.array([[0, y, 0.0] for y in (-0.1, -0.02, 0.03, 0.1)])
CLOUD = np.random.default_rng(1).uniform(-0.1, 0.1, (20, 3))


def cross_spectra(samples, pairs):
    frames = next(spectra([torch.tensor(samples)]))[..., SPEECH_BAND]
    return phat_cross_spectra(frames, pairs).mean(dim=0)


def test_gcc_phat_peaks_at_the_delay():
    cross = cross_spectra(np.float32([np.roll(HISS, 3), HISS]), torch.tensor([[0, 1]]))
    lags = torch.arange(-8, 8.1, 0.25)
    correlation = gcc_phat(cross, BAND, lags / 16_000)[0]
    assert lags[correlation.argmax()] == 3
    assert correlation.max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("rig", "azimuth", "elevation", "expected"),
    [
        (Rig(SQUARE), 179.3, 0, 179.3),
        (Rig(SQUARE + 5), -63.0, 40, -63.0),
        (Rig(CLOUD), 101.0, -30, 101.0),
        (Rig(LINE), 33.0, 0, 33.0),
        (Rig(LINE), 147.0, 0, 33.0),
        (Rig(LINE, front=math.pi), 147.0, 0, 147.0),
        (Rig(LINE), -90.0, 0, -90.0),
    ],
)
def test_srp_phat_finds_a_plane_wave_between_grid_points(rig, azimuth, elevation, expected):
    srp = SrpPhat(rig, BAND)
    samples = plane_wave(HISS, rig.microphones - rig.centre, azimuth, elevation)
    peak = srp.peak(srp(cross_spectra(samples, srp.pairs)))
    assert math.degrees(peak.azimuth) == pytest.approx(expected, abs=0.3)
    assert peak.height > 0.95 and peak.sharpness > 0


def test_srp_phat_agrees_with_pyroomacoustics_on_real_frames(shared_data):
    microphones = SQUARE / 0.04 * 0.02285
    frames = next(spectra([Sound(shared_data / "respeaker" / "one_150cm_1.wav").read()]))
    srp = SrpPhat(Rig(microphones), BAND, elevations=(0.0,))
    theirs = pra.doa.SRP(microphones[:, :2].T, 16_000, 512, azimuth=srp.azimuths.double().numpy())
    for step in frames[40:280].split(8)[::3]:
        theirs.locate_sources(step.permute(1, 2, 0).numpy(), freq_bins=np.flatnonzero(SPEECH_BAND))
        power = srp(phat_cross_spectra(step[..., SPEECH_BAND], srp.pairs).mean(dim=0))
        # They count each pair twice, and add each microphone with itself.
        np.testing.assert_allclose(2 * power + 4 / 6, theirs.grid.values, atol=1e-4)
        assert math.cos(srp.peak(power).azimuth - theirs.azimuth_recon[0]) > math.cos(0.035)
