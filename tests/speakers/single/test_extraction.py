import math

import numpy as np
import pytest
import soundfile
import torch

from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.disturbances import turned, with_noise
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.media.sound import Sound
from dswtorch.speakers.scenes.voices import babble
from dswtorch.speakers.single.extraction import measure
from dswtorch.speakers.single.truth import read_truth, with_truth
from tests.speakers.recordings import SQUARE, blank_pictures, plane_wave, write_media

RNG = np.random.default_rng(0)
# A voice at 70° from 1 to 2 s of 3.
SOUND = 0.1 * plane_wave(np.pad(babble(1, RNG), 16_000), SQUARE, 70)
SOUND += RNG.normal(0, 1e-3, SOUND.shape)


def write_rig(folder, camera="fov_deg: 61", microphones=SQUARE):
    (folder / "rig.yaml").write_text(f"microphones: {microphones.tolist()}\ncamera: {{{camera}}}")
    return folder / "rig.yaml"


def write_sound(folder, samples=SOUND):
    soundfile.write(folder / "a.wav", samples.T, 16_000)
    return folder / "a.wav"


def test_a_videos_own_sound_is_measured_at_its_uneven_frames(tmp_path):
    times = np.cumsum(RNG.choice([0.04, 0.08, 0.16], 28)).round(3) - 0.04
    video = write_media(tmp_path / "a.mkv", blank_pictures(28), times, SOUND)
    with pytest.warns(InputWarning, match="no face is seen"):
        table = measure(open_recording(None, video, write_rig(tmp_path))).table
    assert set(times.round(3)) <= set(table.time)
    heard = table.time[np.isfinite(table.columns["audio.azimuth_deg"])]
    assert (heard[0], heard[-1]) == pytest.approx((1, 2), abs=0.2)
    assert np.nanmedian(table.columns["audio.azimuth_deg"]) == pytest.approx(70, abs=1)


def test_steps_go_on_wherever_there_is_sound_but_no_picture(tmp_path):
    frames = np.concatenate([np.arange(1, 2, 0.1), np.arange(3, 4, 0.1)])
    video = write_media(
        tmp_path / "a.mkv", blank_pictures(20), frames, np.pad(SOUND, ((0, 0), (0, 32_000)))
    )
    with pytest.warns(InputWarning, match="no face is seen"):
        times = measure(open_recording(None, video, write_rig(tmp_path))).table.time
    assert set(frames.round(3)) <= set(times) and times[0] == 0 and times[-1] > 4.9
    assert 0.04 < np.diff(times).min() < np.diff(times).max() < 0.21
    assert ((times > 0.99) & (times < 1.95)).sum() == 10


def test_mismatches_with_the_rig_are_named(tmp_path):
    audio = write_sound(tmp_path)
    video = write_media(tmp_path / "a.mkv", blank_pictures(2), [0, 0.04], SOUND[:2])
    with pytest.raises(InputError, match=r"has 4 channels, but .*rig.yaml lists 3 microphones"):
        open_recording(audio, None, write_rig(tmp_path, microphones=SQUARE[:3]))
    with pytest.raises(InputError, match="do not overlap"):
        open_recording(audio, video, write_rig(tmp_path, "fov_deg: 61, start_time: 60"))
    with pytest.raises(InputError, match="needs an entry like `camera"):
        open_recording(audio, video, Rig(SQUARE))
    with pytest.warns(InputWarning, match="its sound is not used"):
        assert open_recording(None, video, write_rig(tmp_path)).sound is None


def test_one_channel_copied_four_times_is_not_a_speaker_dead_ahead(tmp_path):
    recording = open_recording(write_sound(tmp_path, SOUND[[0] * 4]), None, Rig(SQUARE))
    with pytest.warns(InputWarning, match="no voice"), pytest.warns(match="every channel"):
        assert np.isnan(measure(recording).table.columns["audio.azimuth_deg"]).all()


def test_a_dead_microphone_is_named_and_the_rest_still_hear(tmp_path):
    recording = open_recording(
        write_sound(tmp_path, SOUND * [[1], [0], [1], [1]]), None, Rig(SQUARE)
    )
    with pytest.warns(InputWarning, match="channel 2 is silent"):
        azimuth = measure(recording).table.columns["audio.azimuth_deg"]
    assert np.nanmedian(azimuth) == pytest.approx(70, abs=1)


def test_noise_is_added_at_the_stated_snr(tmp_path):
    sound = Sound(write_sound(tmp_path))
    noise = torch.cat(list(with_noise(sound, 15)), dim=1) - sound.read()
    assert 20 * math.log10(sound.read().std() / noise.std()) == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("shape", [(8, 8), (8, 8, 3)])
def test_pictures_turn_counter_clockwise(shape):
    picture = RNG.integers(0, 255, shape, np.uint8)
    np.testing.assert_array_equal(
        next(turned([Frame(0, picture)], math.pi / 2))[1], np.rot90(picture)
    )


def truth_at(folder, text, times, person=None):
    (folder / "truth.csv").write_text(text)
    truth = read_truth(folder / "truth.csv", Rig(SQUARE + np.array([0, 1, 0])), person)
    return with_truth(Table("a", {"time": np.array(times)}), truth).columns["truth.azimuth_deg"]


def test_truth_is_interpolated_the_short_way_and_not_invented(tmp_path):
    text = "time,azimuth_deg\n1,170\n2,-170\n3,-170\n9,0\n"
    found = truth_at(tmp_path, text, [0, 1, 1.25, 1.75, 5, 9, 10])
    np.testing.assert_allclose(found, [np.nan, 170, 175, -175, np.nan, 0, np.nan])
    with pytest.raises(InputError, match="miss the recording"):
        truth_at(tmp_path, text, [20, 21])


def test_truth_from_positions_of_a_chosen_person(tmp_path):
    text = "time,person,x,y\n0,ann,1,1\n0,bo,1,2\n"
    assert truth_at(tmp_path, text, [0]) == pytest.approx([0])
    assert truth_at(tmp_path, text, [0], "bo") == pytest.approx([45])
    with pytest.raises(InputError, match="no person cy"):
        truth_at(tmp_path, text, [0], "cy")
