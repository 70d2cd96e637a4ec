"""The built-in checkpoint and the floor, on data that they were not made from."""

import numpy as np
import pandas as pd
import pytest
import soundfile

import dswtorch as dsw
from dswtorch import speakers
from tests.tracking.test_recovery import errors
from tests.tracking.test_safe import spoiled

pytestmark = pytest.mark.filterwarnings("ignore::dswtorch.InputWarning")


def test_the_built_in_checkpoint_beats_a_bank_of_gated_filters(shared_data):
    folder, tracker, found, held = shared_data / "strangers", dsw.load(), [], []
    bank = pd.read_csv(folder / "expected.txt", sep=r"\s+", index_col=0)["bank"]
    for name in bank.index:
        table = dsw.read_table(folder / f"{name}.csv")
        frame, start = tracker.track_frame(table), len(table) // 10
        error = errors(frame, table.columns["truth.azimuth_deg"])[start:]
        found.append(error.mean())
        held.extend(error < 1.96 * frame["azimuth_std_deg"][start:])
    assert np.exp(np.log(found / bank).mean()) < 0.75
    assert (found < 1.5 * bank + 0.3).all()
    assert 0.9 < np.mean(held) < 0.98


@pytest.mark.parametrize("entry", [0, 3, 7, 12, 18])
def test_a_voice_in_a_noisy_room_is_found_wherever_it_is_entered(shared_data, tmp_path, entry):
    folder = shared_data / "aira" / "1source"
    sound, rate = soundfile.read(folder / "audio.flac")
    soundfile.write(tmp_path / "part.wav", sound[entry * rate :], rate)
    frame = speakers.track(audio=tmp_path / "part.wav", rig=folder / "rig.yaml")
    detected = frame["azimuth_std_deg"].diff().lt(0).cumsum() > 0
    assert (errors(frame, float(np.loadtxt(folder / "sources.txt")))[detected] > 20).mean() <= 0.05


@pytest.mark.parametrize("excess", [5, 45, 5000])
def test_three_long_ranges_hardly_move_a_real_track(shared_data, excess):
    table = dsw.read_table(shared_data / "uwb" / "los_b3.csv")
    tracker = dsw.adaptive(table, experiment="uwb")
    clean = tracker.track(table).mean[0, :, :2]
    for start, stream in zip((200, 500, 900, 1400), tracker.streams, strict=True):
        moved = tracker.track(spoiled(table, f"{stream}.range", start, 3, excess)).mean[0, :, :2]
        assert (moved - clean).norm(dim=-1).max() < 1
