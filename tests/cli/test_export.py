import json

import numpy as np
import onnxruntime
import pytest

import dswtorch as dsw
from dswtorch.cli.export import main
from dswtorch.data.simulator import simulate
from dswtorch.filters.safe import fix
from dswtorch.tracking.export import export_step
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
def test_the_default_tracker_is_matched_within_a_thousandth_of_a_degree(tmp_path):
    main([f"output={tmp_path / 'step.onnx'}"])
    for table in simulate(5):
        table.columns["audio.azimuth_deg"][:5] = table.columns["video.azimuth_deg"][:3] = np.nan
        estimate, std, weights = run_exported(tmp_path / "step.onnx", table)
        track = dsw.load().track(table)
        error = estimate[:, 0] - track.mean[0, :, 0].double().rad2deg().numpy()
        worst = np.abs((error + 180) % 360 - 180).max()
        print(f"{table.name}: {worst:.1e}°")
        assert worst < 1e-3
        assert np.abs(estimate).max() <= 180
        np.testing.assert_allclose(std, track.covariance[0, :, 0, :1].sqrt().rad2deg(), rtol=1e-3)
        np.testing.assert_allclose(weights, track.weights[0], atol=1e-3)


def test_an_exported_range_tracker_finds_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(fix, "_REFINEMENTS", 2)  # each is unrolled, and slow to export
    table = ranges_table((6.0, 3.0))
    tracker = untrained(table, "experiment=uwb", "data.path=unused")
    export_step(tracker, tmp_path / "step.onnx")
    estimate = run_exported(tmp_path / "step.onnx", table)[0]
    np.testing.assert_allclose(estimate, tracker.track(table).mean[0, :, :2], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "why"), [("a.onnx", "already exists"), ("a.ckpt", "end in .onnx")]
)
def test_no_file_is_overwritten(tmp_path, capsys, name, why):
    (tmp_path / name).write_text("precious")
    with pytest.raises(SystemExit):
        main([f"output={tmp_path / name}"])
    assert why in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "precious"
