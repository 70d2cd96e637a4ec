"""What holds whatever the network says."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.angles import wrap
from dswtorch.data.simulator import simulate
from tests.tracking.test_recovery import TIME, WALK, errors, noise, table
from tests.tracking.test_tracker import ANCHORS, ranges_table, untrained

CAMERA_AND_MICROPHONE = table(audio=WALK + noise(1.0), video=WALK + noise(0.3))


def scrambled(tracker, seed, size):
    generator = torch.Generator().manual_seed(seed)
    for parameter in tracker.network.parameters():
        parameter.data = size * torch.randn(parameter.shape, generator=generator)
    return tracker


def spoiled(case, column, start, rows, by):
    values = case.columns[column].copy()
    values[start : start + rows] += by
    return dsw.Table("spoiled", case.columns | {column: values})


@pytest.fixture(scope="module")
def azimuths():
    return untrained(CAMERA_AND_MICROPHONE, spread=0)


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.1, 1.0, 30.0]),
    st.sampled_from(["audio", "video"]),
    st.integers(60, 440),
    st.integers(1, 3),
    st.floats(40, 320),
)
def test_no_network_follows_a_wild_azimuth(azimuths, seed, size, stream, start, rows, by):
    case = spoiled(CAMERA_AND_MICROPHONE, f"{stream}.azimuth_deg", start, rows, by)
    track = scrambled(azimuths, seed, size).track(case)
    # The network may refuse good rows and shift them by five deviations, but no more.
    assert (
        wrap(track.mean[0, 45:, 0] - torch.tensor(WALK[45:]).deg2rad()).abs().rad2deg().max() < 20
    )
    assert track.weights[0, start : start + rows, azimuths.streams.index(stream)].max() == 0


@pytest.fixture(scope="module")
def ranges():
    case, rng = ranges_table((4, -3), steps=120), np.random.default_rng(0)
    for name in ANCHORS:
        case.columns[f"{name}.range"] += rng.normal(0, 0.05, 120)
    return untrained(case, "experiment=uwb", "data.path=unused", spread=0), case


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.1, 1.0, 30.0]),
    st.sampled_from(list(ANCHORS)),
    st.integers(30, 110),
)
def test_a_wilder_range_moves_no_network_further(ranges, seed, size, anchor, start):
    tracker, case = scrambled(ranges[0], seed, size), ranges[1]
    far, farther = (
        tracker.track(spoiled(case, f"{anchor}.range", start, 3, by)).mean[0, :, :2]
        for by in (500, 5e6)
    )
    truth = torch.tensor(np.column_stack([4 + 0.5 * case.time, -3 + 0 * case.time]))
    assert (far - truth)[20:].norm(dim=-1).max() < 3
    assert_close(farther, far, atol=0.05, rtol=0)


def test_an_untrained_tracker_is_the_floor(azimuths):
    case = CAMERA_AND_MICROPHONE
    assert_close(scrambled(azimuths, 0, 0.0).track(case), dsw.adaptive(case).track(case))


@pytest.mark.filterwarnings("ignore:.*lacks:dswtorch.InputWarning")
def test_strange_input_gets_the_floor_and_one_warning():
    tables = simulate(5, seconds=20)
    short = {"trainer": {"max_epochs": 1}, "batch": {"per_epoch": 5, "size": 4}}
    tracker = dsw.train(tables, **short)
    usual = tracker.track(tables[0]).mean - dsw.adaptive(tables[0]).track(tables[0]).mean
    assert usual[0, 100:, 0].abs().mean() > 1e-4
    fast = dsw.Table("fast", tables[0].columns | {"time": TIME[:300] / 20})
    with pytest.warns(dsw.InputWarning, match=r"fast: is unlike the training data") as caught:
        track = tracker.track(fast)
    assert len(caught) == 1
    floor = dsw.adaptive(tables[0]).track(fast)
    assert_close(track.mean[:, 100:], floor.mean[:, 100:])
    assert (track.covariance >= 0.999 * floor.covariance)[0, 100:, 0, 0].all()


@pytest.mark.parametrize("seed", range(6))
def test_hindsight_is_stable_whatever_the_network_orders(azimuths, seed):
    tracker = scrambled(azimuths, seed, 0.3)
    # Strong damping and next to no process noise make the way back an unstable system.
    tracker.network.head[-1].bias.data[[6, 7, -2, -1]] = torch.tensor([-9.0, 9.0, 3.0, 0.7])
    frame = tracker.track_frame(CAMERA_AND_MICROPHONE, smooth=True)
    assert errors(frame, WALK)[45:].max() < 20


def test_a_turn_is_about_the_anchors_wherever_the_origin_is(ranges):
    tracker, case = scrambled(copy.deepcopy(ranges[0]), 0, 0.0), ranges[1]
    tracker.network.layers[-1].bias.data[-2] = 10  # the whole share
    shifts = {name: 5e5 * name.endswith((".x", ".y")) for name in case.columns}
    moved = dsw.Table("moved", {name: x + shifts[name] for name, x in case.columns.items()})
    straight = tracker.track(case).mean[0, 10:, :2].numpy() @ [1, 1j]
    tracker.turn.data += 0.01
    middle = np.mean([complex(x, y) for x, y, _ in ANCHORS.values()])
    right = middle + (straight - middle) * np.exp(0.01j)
    for table_, origin in ((case, 0), (moved, 5e5 + 5e5j)):
        found = tracker.track(table_).mean[0, 10:, :2].numpy() @ [1, 1j]
        assert np.abs(found - origin - right).max() < 2e-3
