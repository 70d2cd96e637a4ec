import warnings

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from dswtorch.errors import InputWarning
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.rendering import render_meeting
from dswtorch.speakers.scenes.voices import babble
from dswtorch.speakers.single.extraction import measure
from tests.speakers.recordings import SQUARE, plane_wave

RNG = np.random.default_rng(0)
ANGLES = np.arange(6) * np.pi / 3
RING = 0.06 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
VOICE = 0.1 * np.pad(babble(2, RNG), (4000, 12_000))  # from 0.25 to 2.25 s of 3
NOISE = RNG.normal(0, 1, (7, len(VOICE)))
TIME = np.arange(len(VOICE)) / 16_000


def heard(microphones=RING):
    return plane_wave(VOICE, microphones, 70, 20) + 1e-3 * NOISE[: len(microphones)]


def listen(samples, rig):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = measure(open_recording((samples, 16_000), None, rig)).table
    return table.time, table.columns["audio.azimuth_deg"], [str(one.message) for one in caught]


FAULTS = {
    "hiss": (lambda x: NOISE[6], "channel 2 is unlike the others"),
    "hum": (lambda x: np.sin(314 * TIME) + 1e-4 * NOISE[6], "channel 2 is unlike the others"),
    "playback": (lambda x: x[1, ::-1], "channel 2 is unlike the others"),
    "copy": (lambda x: 0.5 * x[4], "channels 2, 5 are copies"),
    "polarity": (lambda x: -x[1], "channel 2 is of opposite polarity"),
    "dies": (lambda x: x[1] * (TIME < 1), "channel 2 is silent"),
    "rubs": (lambda x: x[1] + NOISE[6] * (TIME % 0.6 > 0.45), "channel 2 is"),
    "covered": (lambda x: sosfilt(butter(2, 400, fs=16e3, output="sos"), x[1]), "2 is muffled"),
    "clipped": (lambda x: np.clip(100 * x[1], -1, 1), "channel 2 is clipped"),
    "quiet": (lambda x: x[1] / 50, None),
    "offset": (lambda x: x[1] + 0.5, None),
}


@pytest.mark.parametrize(("spoil", "named"), FAULTS.values(), ids=FAULTS)
def test_a_bad_microphone_is_named_and_gives_no_false_direction_or_voice(spoil, named):
    samples = heard()
    samples[1] = spoil(samples)
    time, azimuth, messages = listen(samples, Rig(RING))
    assert np.nanmedian(azimuth) == pytest.approx(70, abs=2)
    assert np.isfinite(azimuth).sum() > 15 and np.isnan(azimuth[time > 2.5]).all()
    assert any(named in message for message in messages) if named else not messages


@pytest.mark.parametrize(
    ("samples", "microphones"),
    [
        (heard()[[0, 2, 1, 4, 5, 3]], RING),
        (heard(SQUARE)[[1, 0, 2, 3]], SQUARE),
        (heard(2.54 * SQUARE), SQUARE),
        (np.vstack([np.roll(heard(SQUARE)[:1], 10), heard(SQUARE)[1:]]), SQUARE),
    ],
    ids=["surround order", "swapped cables", "inches", "a late channel"],
)
def test_delays_that_do_not_fit_the_rig_are_named(samples, microphones):
    assert any("fit no direction" in message for message in listen(samples, Rig(microphones))[2])


def in_a_room(microphones):
    """The voice, and its echoes from all sides."""
    rng = np.random.default_rng(1)
    echoes = (
        plane_wave(np.roll(VOICE, rng.integers(200, 3000)), microphones, *rng.uniform(-180, 180, 2))
        for _ in range(16)
    )
    return heard(microphones) + 0.3 * sum(echoes)


@pytest.mark.parametrize(("count", "remedy"), [(6, "left out"), (3, "needed, but may mislead")])
def test_a_copy_with_some_noise_is_named_and_nobody_else_is_blamed(count, remedy):
    microphones = 2 * RING[:: 6 // count]
    samples = in_a_room(microphones)
    assert listen(samples, Rig(microphones))[2] == []
    samples[1] = samples[0] + 1e-4 * NOISE[6]
    messages = [one for one in listen(samples, Rig(microphones))[2] if "delays" not in one]
    assert messages == [f"audio: channels 1, 2 are nearly copies, and are {remedy}"]


def test_a_stereo_pair_spread_over_four_channels_gives_no_direction():
    _, azimuth, messages = listen(heard(SQUARE)[[0, 1, 0, 1]], Rig(SQUARE))
    assert np.isnan(azimuth).all() and "channels 1, 2, 3, 4 are copies" in messages[0]


def test_hiss_that_leaves_only_the_bass_is_named():
    samples = heard(SQUARE)
    samples[1] += 3 * sosfilt(butter(8, 500, "high", fs=16_000, output="sos"), NOISE[6])
    _, azimuth, messages = listen(samples, Rig(SQUARE))
    assert np.nanmedian(azimuth) == pytest.approx(70, abs=2)
    assert any("channel 2 is unlike the others" in message for message in messages)


def test_dry_voices_on_either_side_of_a_pair_keep_their_directions():
    triangle, is_first = 2 * RING[::2], TIME % 1 < 0.5
    samples = plane_wave(VOICE * is_first, triangle, 0) + plane_wave(
        VOICE * ~is_first, triangle, 180
    )
    azimuth = np.abs(listen(samples + 1e-3 * NOISE[:3], Rig(triangle))[1])
    assert (azimuth < 3).sum() > 8 and (azimuth > 177).sum() > 8


@pytest.mark.parametrize("name", ["respeaker/three_50cm_1.wav", "aira/2source/audio.flac"])
def test_real_arrays_with_several_voices_pass(shared_data, name):
    rig = shared_data / "aira/2source/rig.yaml" if "aira" in name else Rig(SQUARE * 0.02285 / 0.04)
    sound = open_recording(shared_data / name, None, rig).sound
    assert listen(sound.read()[:, :160_000], rig)[2] == []


def test_a_microphone_that_stands_apart_in_an_echoing_room_is_kept():
    with warnings.catch_warnings(action="error", category=InputWarning):
        meeting = render_meeting(2003)  # T-shaped arrays, whose fourth is half as far again
    assert np.isfinite(meeting.scene.delays.delay).any(axis=(0, 2)).all()
