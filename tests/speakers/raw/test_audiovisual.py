from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

from dswtorch.errors import InputError
from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.recording import prepare
from dswtorch.speakers.raw.sound import BANDS, LEVELS, SoundModel
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.pictures import render_frames
from tests.speakers.raw.walk import score, walk

FRAMES, HEIGHT, WIDTH, SAMPLES = 200, 10, 48, 129
STEP, SLOPE, PIXEL_NOISE, MICROPHONE_NOISE = 2.0, 0.2, 0.02, 0.1


@pytest.fixture(scope="module")
def drawn():
    """Pictures and sound from the model itself, with what made them."""
    rng = np.random.default_rng(0)
    room, template = rng.uniform(0.5, 0.9, (HEIGHT, WIDTH)), rng.uniform(0.1, 0.3, (6, 7))
    columns = [WIDTH // 2]
    while len(columns) < FRAMES:
        if 3 <= (column := columns[-1] + round(rng.normal(0, STEP))) < WIDTH - 3:
            columns.append(column)
    frame = np.arange(FRAMES)
    visible, audible = frame % 50 < 35, frame % 40 >= 10
    pictures = np.tile(room, (FRAMES, 1, 1))
    for t in frame[visible]:
        pictures[t, 2:8, columns[t] - 3 : columns[t] + 4] = template
    pictures = (rng.normal(pictures, PIXEL_NOISE) * 255).round().clip(0, 255).astype(np.uint8)
    delays = rng.normal(SLOPE * (np.array(columns) - 20), 0.4)
    signal = rng.normal(size=(FRAMES, SAMPLES)) * audible[:, None]
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(SAMPLES) * delays[:, None])
    late = 0.5 * np.fft.irfft(np.fft.rfft(signal) * turn, SAMPLES)
    sound = rng.normal(np.stack([signal, late], 1), MICROPHONE_NOISE)
    structure = np.stack([visible, audible], 1)
    return torch.tensor(pictures), torch.tensor(sound), np.array(columns), structure, room, template


def test_picture_evidence_equals_a_sum_over_pixels_at_every_shift(drawn):
    pictures = drawn[0]
    model = AudioVisualModel.initial(pictures, None).picture
    visible, hidden = model.evidence(pictures[:1])
    brightness, half = pictures[0].numpy() / 255, model.template.shape[1] // 2
    gaussian = norm.pdf(brightness, model.room, model.noise.sqrt())
    room = np.log((1 - model.clutter.item()) * gaussian + model.clutter.item())
    assert hidden.item() == pytest.approx(room.sum())
    mean, deviation = model.template.numpy(), model.variance.sqrt().numpy()
    for shift in range(WIDTH):
        pixels = room.copy()
        rows, columns = np.nonzero(model.mask.numpy())
        inside = (columns + shift - half >= 0) & (columns + shift - half < WIDTH)
        own = rows[inside], columns[inside]
        placed = own[0], own[1] + shift - half
        pixels[placed] = norm.logpdf(brightness[placed], mean[own], deviation[own])
        assert visible[0, shift].item() == pytest.approx(pixels.sum())


def test_sound_evidence_equals_the_gaussian_of_shifted_signals_in_time(drawn):
    """Both give the same odds between whole delays, once the mean that has none is removed."""
    frame = drawn[1][15:16] - drawn[1][15:16].mean(-1, keepdim=True)
    flat = torch.ones(LEVELS, BANDS).double()
    model = replace(
        SoundModel.initial(drawn[1], 8),
        power=torch.stack([2.0 * flat, 1.5 * flat], 1),
        shared=0.7 * flat,
    )
    by_delay = next(model._frames(frame)).log_density.logsumexp(1)[0, ::4].numpy()
    samples, same, direct = frame.flatten().numpy(), np.eye(SAMPLES), []
    for delay in range(-8, 9):
        shift = np.roll(same, delay, 0)
        covariance = np.block([[2.0 * same, 0.7 * shift.T], [0.7 * shift, 1.5 * same]])
        direct.append(-0.5 * samples @ np.linalg.solve(covariance, samples))
    np.testing.assert_allclose(by_delay - by_delay[0], np.array(direct) - direct[0], atol=1e-8)


def test_em_recovers_the_model_and_never_lowers_the_likelihood(drawn):
    pictures, sound, columns, structure, room, template = drawn
    fit = AudioVisualModel.initial(pictures, sound, 8).fit(pictures, sound, 80, tolerance=1e-5)
    model = fit.model
    assert fit.converged and (np.diff(fit.log_likelihoods) >= 0).all()
    posterior = model.infer(pictures, sound, "smooth")
    np.testing.assert_array_equal(posterior.observing > 0.5, structure)
    found = model.grid.moments(posterior.location)[0].numpy()
    offset = np.median(found - columns)  # a template has no true middle
    np.testing.assert_allclose((found - columns)[structure[:, 0]], offset, atol=0.01)
    learned = model.picture.template[model.picture.mask > 0]
    np.testing.assert_allclose(learned, template.flatten(), atol=0.01)
    assert np.median(abs(model.picture.room.numpy() - room)) < 0.003
    assert model.picture.noise.sqrt().item() == pytest.approx(PIXEL_NOISE, rel=0.05)
    assert model.sound.silence.mean().sqrt().item() == pytest.approx(MICROPHONE_NOISE, rel=0.05)
    assert (model.sound.levels @ model.sound.shared).mean().item() == pytest.approx(0.5, rel=0.1)
    np.testing.assert_allclose(model.delay(torch.tensor([10, 30]) + offset), [-2, 2], atol=0.2)
    assert (model.sound.levels @ model.sound.scatter).sqrt().item() == pytest.approx(0.4, rel=0.2)
    assert model.dynamics.step == pytest.approx(STEP, rel=0.15)
    assert model.dynamics.switching[:, 1, 0].tolist() == pytest.approx([1 / 35, 1 / 30], rel=0.3)


def test_a_speaker_is_followed_while_hidden_and_while_silent_where_pure_fusion_fails():
    scene = walk(seed=1, bystander=True)
    _, pictures, sound = prepare(render_frames(scene), torch.as_tensor(render_sound(scene)), 80)
    model = AudioVisualModel.initial(pictures, sound).fit(pictures, sound).model

    def scores(mode):
        posterior = model.infer(pictures, sound, mode)
        return score(scene, model.grid.moments(posterior.location)[0], 80, posterior.observing)

    (talking, hidden, silent), right = scores("smooth")
    assert talking < 1 and hidden < 3.5 and silent < 1
    assert min(right) >= 0.9
    assert scores("fusion")[0][1] > 10


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda pictures, sound: (pictures[:9], sound[:9]), "9 frames are too short"),
        (lambda pictures, sound: (pictures[[0] * FRAMES], sound), "nothing moves"),
        (lambda pictures, sound: (pictures, sound * 0), "microphone 1 is silent throughout"),
        (lambda pictures, sound: (pictures, sound[1:]), "sound: must have shape"),
        (lambda pictures, sound: (pictures, sound * torch.nan), "not finite"),
        (lambda pictures, sound: (pictures / 255, sound), "must be uint8"),
    ],
)
def test_what_cannot_be_learned_is_refused(drawn, spoil, message):
    with pytest.raises(InputError, match=message):
        AudioVisualModel.initial(*spoil(*drawn[:2]), max_delay=8)
