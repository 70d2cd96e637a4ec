import numpy as np
import pytest
import soundfile
import torch

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.audio.spectra import spectra
from dswtorch.speakers.media.sound import Sound

NOISE = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 16_000)).astype(np.float32)


@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 48_000, 22_051])
def test_any_rate_gives_the_same_tone_with_no_seam_between_blocks(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", np.sin(2000 * np.arange(9 * rate) / rate), rate, "FLOAT")
    sound = Sound(tmp_path / "a.wav")
    samples = sound.read()[0].numpy()
    assert len(samples) == pytest.approx(9 * 16_000, abs=2)
    expected = np.sin(2000 * np.arange(len(samples)) / sound.rate)
    np.testing.assert_allclose(samples[50:-50], expected[50:-50], atol=3e-3)


def test_a_pattern_takes_the_microphones_in_numeric_order(tmp_path):
    for number, channel in zip((1, 2, 9, 10), NOISE, strict=True):
        soundfile.write(tmp_path / f"mïc {number}.wav", channel, 16_000, "FLOAT")
    np.testing.assert_array_equal(Sound(tmp_path / "mïc *.wav").read(), NOISE)


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "rf64", "w64"])
def test_a_truncated_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    soundfile.write(path, NOISE.T, 16_000)
    assert Sound(path).read().shape == NOISE.shape
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="truncated"):
        Sound(path).read()


def test_files_without_usable_sound_are_refused(tmp_path):
    (tmp_path / "nothing.wav").touch()
    (tmp_path / "text.wav").write_text("not sound")
    soundfile.write(tmp_path / "header.wav", NOISE.T[:0], 16_000)
    soundfile.write(tmp_path / "nan.wav", NOISE.T * np.nan, 16_000, "FLOAT")
    causes = {"nothing": "empty", "header": "empty", "text": "not a media", "nan": "NaN"}
    for name, cause in (causes | {"absent": "no such file"}).items():
        with pytest.raises(InputError, match=f"{name}.wav.*{cause}"):
            Sound(tmp_path / f"{name}.wav").read()


def test_microphone_files_that_differ(tmp_path):
    a, short, fast = (tmp_path / name for name in ("a.wav", "short.wav", "fast.wav"))
    soundfile.write(a, NOISE[0], 16_000)
    soundfile.write(short, NOISE[0, :8000], 16_000)
    soundfile.write(fast, NOISE[0], 32_000)
    with pytest.warns(InputWarning, match="only 0.5 s"):
        assert Sound([a, short]).read().shape == (2, 8000)
    with pytest.raises(InputError, match="32000 Hz"):
        Sound([a, fast])


def test_spectra_do_not_depend_on_the_blocks():
    samples = torch.tensor(NOISE)
    window = torch.hann_window(512)
    whole = torch.stft(samples, 512, 256, window=window, center=False, return_complex=True)
    pieces = torch.cat(list(spectra(samples.split([100, 700, 5000, 10_200], dim=1))))
    torch.testing.assert_close(pieces, whole.permute(2, 0, 1))
