import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import dswtorch as dsw
from dswtorch.angles import wrap
from dswtorch.data.simulator import simulate
from dswtorch.tracking import tracker as tracker_module
from dswtorch.tracking.build import build_tracker, find_layout
from tests.training.runs import settings

ANCHORS = {"a": (2.0, 1.0, 1.0), "b": (2.0, -1.0, 1.0), "c": (0.0, 1.0, -0.5), "d": (-1, 0, 0)}


def untrained(table, *overrides, spread=0.1):
    """A tracker whose every output does something."""
    config = settings(*overrides)
    tracker = build_tracker(config, find_layout(config["model"], [table], None), trust_code=False)
    batch = tracker.layout.batch([table])
    tracker.features.fit(batch.measured, batch.features)
    for parameter in tracker.parameters():
        parameter.data += spread * torch.randn_like(parameter)
    return tracker.eval()


def ranges_table(start, steps=30):
    time = np.arange(steps) / 10
    x, y = start[0] + 0.5 * time, np.full(steps, start[1])
    columns = {"time": time}
    for name, anchor in ANCHORS.items():
        columns[f"{name}.range"] = np.sqrt(
            (x - anchor[0]) ** 2 + (y - anchor[1]) ** 2 + anchor[2] ** 2
        )
        columns |= {
            f"{name}.{axis}": np.full(steps, at) for axis, at in zip("xyz", anchor, strict=True)
        }
    columns["a.range"][:2] = columns["b.range"][:2] = np.nan
    return dsw.Table("walk", columns)


def late_table():
    (table,) = simulate(1, seconds=3)
    table.columns["audio.azimuth_deg"][:5] = table.columns["video.azimuth_deg"][:4] = np.nan
    return table


@pytest.mark.parametrize(
    ("table", "overrides"),
    [
        (late_table(), ["network=lstm"]),
        (late_table(), ["network=gru"]),
        (ranges_table((20, -5)), ["model=ranges", "network=mlp", "steering.latency=true"]),
    ],
)
def test_streaming_and_chunks_give_the_batch_track(table, overrides, monkeypatch):
    """A step cannot see the future, so this also shows that the batch track is causal."""
    tracker = untrained(table, *overrides, spread=0.05)
    whole, state, steps = tracker.track(table), None, []
    for t in range(len(table)):
        step, state = tracker.step({name: x[t] for name, x in table.columns.items()}, state)
        steps.append(step)
    assert_close(dsw.Track.join(steps), whole, rtol=2e-3, atol=1e-4)
    monkeypatch.setattr(tracker_module, "_CHUNK_STEPS", 7)
    assert_close(tracker.track(table), whole, rtol=2e-3, atol=1e-4)


def test_the_papers_form_streams_too_and_a_step_names_bad_input():
    table = late_table()
    tracker = untrained(table, "steering.safe=false", spread=0.05)
    whole, state, steps = tracker.track(table), None, []
    tracker.compile()
    for t in range(len(table)):
        step, state = tracker.step({name: x[t] for name, x in table.columns.items()}, state)
        steps.append(step)
    assert_close(dsw.Track.join(steps), whole, rtol=2e-3, atol=1e-4)
    with pytest.raises(dsw.InputError, match="dt must be finite and not negative"):
        tracker.step({}, state, dt=-0.1)
    with pytest.raises(dsw.InputError, match=r"row's 'audio\.azimuth_deg' is infinite"):
        tracker.step({"audio.azimuth_deg": np.inf}, state)


def test_padding_and_the_truth_do_not_change_a_track():
    short, (long,) = late_table(), simulate(1, seconds=5, seed=1)
    tracker = untrained(long)
    together = tracker(tracker.layout.batch([short, long]))
    del short.columns["truth.azimuth_deg"]
    assert_close(together.mean[:1, : len(short)], tracker.track(short).mean, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("start", [(-40, 3), (35, -20), (0.5, 0.2), (-3, -60)])
def test_the_start_is_found_from_the_ranges(start):
    table = ranges_table(start)
    track = untrained(table, "model=ranges", spread=0).track(table)
    assert track.mean[0, 2, :2].tolist() == pytest.approx([start[0] + 0.1, start[1]], abs=0.1)


def test_the_start_may_be_straight_behind():
    table = dsw.Table("behind", {"time": np.arange(9) / 15, "audio.azimuth_deg": np.full(9, 180)})
    assert wrap(untrained(table, spread=0).track(table).mean[0, :, 0] - torch.pi).abs().max() < 1e-3


def test_absent_features_are_missing_with_one_warning():
    table = late_table()
    tracker = untrained(table)
    table.columns["audio.snr_db"][:] = table.columns["video.symmetry"][:] = np.nan
    expected = tracker.track(table)
    del table.columns["audio.snr_db"], table.columns["video.symmetry"]
    with pytest.warns(dsw.InputWarning, match="audio.snr_db, video.symmetry") as caught:
        assert_close(tracker.track(table), expected)
    assert len(caught) == 1


def test_a_measurement_without_its_features_is_not_corrected():
    time = np.arange(60) / 15
    columns = {"time": time, "video.azimuth_deg": 20 + 0 * time, "video.score": 1 + 0 * time}
    tracker = untrained(
        dsw.Table("own", columns), "network=logistic", "steering.safe=false", spread=0
    )
    tracker.features.unit[:], tracker.network.head.bias.data[2] = 0.05, 1.0  # adds 0.1 rad
    for score, expected in ((1.0, 25.73), (np.nan, 20.0)):
        table = dsw.Table("walk", columns | {"video.score": score + 0 * time})
        assert tracker.track(table).mean[0, -1, 0].rad2deg() == pytest.approx(expected, abs=0.02)


def test_tables_and_rows_that_do_not_fit_are_named():
    table = late_table()
    tracker = untrained(table)
    with pytest.raises(dsw.InputError, match="has none of the streams audio, video"):
        tracker.track(ranges_table((1, 1)))
    with pytest.raises(dsw.InputError, match=r"'audio\.azimuth'"):
        tracker.step({"audio.azimuth": 3.0})
    table.columns["audio.azimuth_deg"][15] = 1e30
    with pytest.raises(dsw.InputError, match=r"'audio\.azimuth_deg' at time 1 holds 1e\+30"):
        tracker.track(table)
    del table.columns["audio.azimuth_deg"]
    with pytest.raises(dsw.InputError, match=r"the column 'audio\.azimuth_deg' is missing"):
        tracker.track(table)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake tensors need a CUDA driver")
@pytest.mark.parametrize(
    ("table", "model"), [(late_table(), "azimuth"), (ranges_table((3, 4)), "ranges")]
)
def test_a_tracker_runs_on_fake_cuda_tensors(table, model):
    tracker = untrained(table, f"model={model}", "network=mlp", "model.backend=torch")
    tensors = dict(tracker.named_parameters()) | dict(tracker.named_buffers())
    batch = tracker.layout.batch([table]).between(0, 2)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        tensors, batch = tree_map(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"), (tensors, batch)
        )
        assert torch.func.functional_call(tracker, tensors, (batch,)).mean.device.type == "cuda"


@pytest.mark.parametrize("jump", [90, -90])
def test_the_default_tracker_finds_a_target_that_jumped(jump):
    rng, time = np.random.default_rng(0), np.arange(150) / 15
    truth = 150 + 5 * np.sin(time) + jump * (time >= 5)
    audio, video = truth + rng.normal(0, [[2.0], [0.5]], (2, 150))
    table = dsw.Table(
        "jump", {"time": time, "audio.azimuth_deg": audio, "video.azimuth_deg": video}
    )
    with pytest.warns(dsw.InputWarning):
        error = wrap(dsw.load().track(table).mean[0, :, 0] - torch.tensor(truth).deg2rad())
    assert error[time >= 7].abs().rad2deg().max() < 5
