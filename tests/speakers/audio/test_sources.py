import numpy as np
import pytest
import torch

from dswtorch.errors import InputError
from dswtorch.speakers.audio.sources import SourceListener, find_peaks
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.meetings.recording import split_arrays

ANGLES = np.arange(8) * np.pi / 4
RING = 0.1 * np.c_[np.cos(ANGLES), np.sin(ANGLES), np.zeros(8)]
SOURCES = np.radians([179, -70])
TOWARDS = np.c_[np.cos(SOURCES), np.sin(SOURCES), np.zeros(2)]
TIMES = np.array([0.2, 0.62])


def two_voices(microphones):
    """Half a second of faint noise, then two plane waves that take turns across frequency."""
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(16000, 1 / 16000)
    spectrum = np.fft.rfft(rng.normal(size=16000))
    lead = (microphones @ TOWARDS.T / 343)[:, (frequencies // 400 % 2).astype(int)]
    sound = np.fft.irfft(spectrum * np.exp(2j * np.pi * frequencies * lead)) * (
        np.arange(16000) > 9600
    )
    return [torch.tensor(sound + 0.01 * rng.normal(size=sound.shape)).float()]


def measure(microphones, method="auto"):
    listener = SourceListener(Rig(microphones), method)
    listener.hear(*two_voices(microphones))
    return listener.measure(TIMES), listener.receivers


@pytest.mark.parametrize(("method", "size"), [("srp", 1.0), ("music", 1.0), ("auto", 0.3)])
def test_both_directions_are_found_and_none_in_silence(method, size):
    found = measure(size * RING, method)[0].directions
    assert found.place[0].isnan().all()
    agreement = np.cos(found.place[1, :2, None].numpy() - SOURCES).max(0)
    assert (agreement > np.cos(np.radians(4))).all()


def test_a_pair_has_a_peak_for_each_source():
    (_, delays), receivers = measure(RING)
    expected = (receivers[:, 1] - receivers[:, 0]) @ TOWARDS.T / 343
    error = np.nanmin(np.abs(delays.place[1, :, :, None].numpy() - expected[:, None]), axis=1)
    assert np.median(error, axis=0).max() < 2e-5


def test_peaks_lie_between_grid_points_and_may_wrap():
    grid = torch.arange(36.0) * 10
    peaks = find_peaks(torch.deg2rad(2 * (grid + 3)).cos(), grid, circular=True)
    torch.testing.assert_close(
        peaks.place[:2].sort()[0], torch.tensor([-3.0, 177]), atol=0.1, rtol=0
    )
    assert peaks.place[2].isnan()


def test_microphones_fall_into_arrays():
    arrays = split_arrays(Rig(np.r_[RING + 1, [[5, 5, 0]], RING[:3]]))
    assert [channels.tolist() for channels in arrays] == [list(range(8)), [9, 10, 11]]


def test_impossible_methods_are_refused():
    with pytest.raises(InputError, match="must be one of"):
        SourceListener(Rig(RING), "capon")
    with pytest.raises(InputError, match="3 to 16 microphones"):
        SourceListener(Rig(RING[:2]), "music")
