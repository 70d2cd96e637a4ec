import numpy as np
import pytest
import torch

from dswtorch.speakers.audio.measurements import measure_audio
from dswtorch.speakers.audio.spectra import spectra
from dswtorch.speakers.audio.speech import SpeechAnalyser
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.voices import babble
from tests.speakers.recordings import SQUARE, plane_wave

RNG = np.random.default_rng(0)
TIMES = np.arange(-5, 100) / 15
VOICE = np.pad(babble(2, RNG), 32_000)  # from 2 to 4 s of 6
FAN = plane_wave(RNG.normal(size=96_000), SQUARE, -100) + RNG.normal(0, 0.3, (4, 96_000))


def measured(fan_level, block=96_000, scale=1.0):
    samples = torch.tensor(scale * (plane_wave(VOICE, SQUARE, 40) + fan_level * FAN)).float()
    return measure_audio(samples.split(block, dim=1), Rig(SQUARE), TIMES)


def test_the_noise_estimate_is_near_the_true_power_and_follows_a_rise():
    noise = torch.randn(1, 160_000) * torch.tensor([1.0, 10.0]).repeat_interleave(80_000)
    estimate = SpeechAnalyser()(next(spectra([noise])).abs().square()).noise[:, 0, 5:-5].mean(dim=1)
    decibels = 10 * (estimate / torch.hann_window(512).square().sum()).log10()
    assert decibels[[300, -1]].tolist() == pytest.approx([0, 20], abs=1.5)


def test_the_voice_is_located_and_a_steady_source_is_not():
    azimuth = measured(0.2)["audio.azimuth_deg"]
    assert np.isnan(azimuth[(TIMES < 1.9) | (TIMES > 4.15)]).all()
    assert np.isfinite(azimuth[(TIMES > 2) & (TIMES < 4)]).mean() > 0.8
    assert np.nanmedian(np.abs(azimuth - 40)) < 2


def test_a_faint_click_is_not_a_voice():
    click = np.zeros(96_000)
    click[48_000:48_500] = RNG.normal(0, 2.5, 500)
    samples = torch.tensor(plane_wave(click, SQUARE, 40) + FAN).float()
    columns = measure_audio([samples], Rig(SQUARE), TIMES)
    assert np.nanmax(columns["audio.snr_db"]) > 1
    assert np.isnan(columns["audio.azimuth_deg"]).all()


def test_the_snr_falls_as_the_noise_rises():
    quiet, loud = (np.nanmax(measured(level)["audio.snr_db"]) for level in (0.01, 0.1))
    assert quiet - loud == pytest.approx(20, abs=1.5)


def test_neither_blocks_nor_volume_matter_and_there_is_nothing_beyond_the_sound():
    whole, pieces = measured(0.1, 30_000), measured(0.1, 21_111, scale=0.01)
    later = TIMES > 2
    for name, values in whole.items():
        np.testing.assert_allclose(pieces[name][later], values[later], atol=0.1)
        assert np.isnan(values[(TIMES < -0.05) | (TIMES > 6.05)]).all()


def test_a_live_sounds_small_blocks_give_a_files_measurements_to_the_last_digit():
    file, live = measured(0.2, 64_000), measured(0.2, 1024)
    for name, values in file.items():
        np.testing.assert_allclose(live[name], values, rtol=0, atol=2e-6)


@pytest.mark.parametrize("length", [100, 32_000])
def test_digital_silence_has_no_direction(length):
    columns = measure_audio([torch.zeros(4, length)], Rig(SQUARE), TIMES)
    assert np.isnan(columns["audio.azimuth_deg"]).all()
    assert not np.isinf(list(columns.values())).any()
