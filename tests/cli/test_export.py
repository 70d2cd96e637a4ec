import itertools
import json

import numpy as np
import onnx
import onnxruntime
import pytest

import dswtorch as dsw
from dswtorch.angles import wrap_degrees
from dswtorch.cli.export import main
from dswtorch.data.simulator import simulate
from dswtorch.filters.kernels.onnx_source import onnx_model
from dswtorch.filters.tracing.expression import MEANINGS, STEP, Expression, apply
from dswtorch.tracking.export import export_step
from tests.tracking.test_checkpoint import STORED
from tests.tracking.test_tracker import ranges_table, untrained


def run_exported(path, table):
    """Estimates, standard deviations and weights, from nothing but the file."""
    session = onnxruntime.InferenceSession(path)
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    rows = np.column_stack([table.columns.get(c, table.time * np.nan) for c in about["columns"]])
    steps = np.diff(table.time, prepend=table.time[0] - about["dt"])
    state, results = np.float32(about["initial_state"]), []
    for row, dt in zip(np.float32(rows), np.float32(steps[:, None]), strict=True):
        *result, state = session.run(None, {"row": row, "dt": dt, "state": state})
        results.append(result)
    return [np.stack(part) for part in zip(*results, strict=True)]


@pytest.mark.filterwarnings("ignore::dswtorch.InputWarning")
def test_the_default_tracker_is_matched(tmp_path):
    main([f"output={tmp_path / 'step.onnx'}"])
    for table in simulate(5):
        table.columns["audio.azimuth_deg"][:5] = table.columns["video.azimuth_deg"][:3] = np.nan
        estimate, std, weights = run_exported(tmp_path / "step.onnx", table)
        track = dsw.load().track(table)
        error = estimate[:, 0] - track.mean[0, :, 0].double().rad2deg().numpy()
        usual, worst = np.quantile(np.abs(wrap_degrees(error)), [0.5, 1])
        print(f"{table.name}: median {usual:.1e}°, at most {worst:.1e}°")
        assert usual < 1e-4
        assert worst < 0.1  # rounding grows while two hypotheses are nearly tied
        assert np.abs(estimate).max() <= 180
        np.testing.assert_allclose(std, track.covariance[0, :, 0, :1].sqrt().rad2deg(), rtol=5e-2)
        np.testing.assert_allclose(weights, track.weights[0], atol=5e-2)


def test_an_exported_range_tracker_finds_its_start(tmp_path):
    table = ranges_table((6.0, 3.0))
    tracker = untrained(table, "experiment=uwb", "data.path=unused")
    export_step(tracker, tmp_path / "step.onnx")
    estimate = run_exported(tmp_path / "step.onnx", table)[0]
    np.testing.assert_allclose(estimate, tracker.track(table).mean[0, :, :2], atol=1e-3)


@pytest.mark.parametrize("model", ["azimuth", "ranges"])
def test_a_first_format_checkpoint_is_exported_with_its_stored_track(tmp_path, model):
    stem = STORED / f"v1_{model}"
    dsw.export(dsw.load(f"{stem}.ckpt"), tmp_path / "step.onnx")
    weights = run_exported(tmp_path / "step.onnx", dsw.read_table(f"{stem}_table.csv"))[2]
    stored = np.loadtxt(f"{stem}_track.txt")
    np.testing.assert_allclose(weights, stored[:, -weights.shape[1] :], atol=1e-3)


def test_what_cannot_be_traced_is_exported_through_torch(tmp_path, monkeypatch):
    monkeypatch.setattr("dswtorch.filters.live._MOST_OPERATIONS", 10)
    table = dsw.read_table(STORED / "v1_azimuth_table.csv")
    with pytest.warns(dsw.SlowPathWarning, match="through torch.*too large"):
        dsw.export(dsw.load(STORED / "v1_azimuth.ckpt"), tmp_path / "step.onnx")
    estimate = run_exported(tmp_path / "step.onnx", table)[0][:, 0]
    stored = np.rad2deg(np.loadtxt(STORED / "v1_azimuth_track.txt")[:, 0])
    assert np.abs(wrap_degrees(estimate - stored)).max() < 0.01


@pytest.mark.parametrize("name", [name for name in MEANINGS if name != "erf"])
def test_each_operation_keeps_float64(name):
    """Its result less NumPy's, which the graph subtracts before it rounds to float32."""
    values = np.float32([-30, -2.5, -1, -1e-7, 0, 1e-12, 0.3, 1, 1.5, 700]).astype(float)
    count = 2 if name in ("divide", "maximum", "atan2", "less", "at_most", "equal") else 1
    cases = np.array(list(itertools.product(values, repeat=count)))
    with np.errstate(all="ignore"):
        right = np.asarray(MEANINGS[name](*cases.T), float)
    cases, right = cases[np.isfinite(right)], right[np.isfinite(right)]
    known = {}
    symbols = [[Expression(known, 64, STEP) for _ in case] for case in cases]
    pairs = zip(symbols, right.tolist(), strict=True)
    errors = [(apply(name, *x) - y) * (1 / max(abs(y), 1e-4)) for x, y in pairs]
    model = onnx_model({"x": [x for case in symbols for x in case]}, [], {"errors": errors})
    onnx.checker.check_model(model, full_check=True)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    assert np.abs(session.run(None, {"x": np.float32(cases).ravel()})[0]).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "why"), [("a.onnx", "already exists"), ("a.ckpt", "end in .onnx")]
)
def test_no_file_is_overwritten(tmp_path, capsys, name, why):
    (tmp_path / name).write_text("precious")
    with pytest.raises(SystemExit):
        main([f"output={tmp_path / name}"])
    assert why in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "precious"
