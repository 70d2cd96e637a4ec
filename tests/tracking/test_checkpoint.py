import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import dswtorch as dsw
from dswtorch.tracking import checkpoint

STORED = Path(__file__).parent / "stored"
VERSIONS = range(1, checkpoint.FORMAT_VERSION + 1)


@pytest.mark.parametrize(
    ("version", "model"), [*itertools.product(VERSIONS, ["azimuth", "ranges"]), (2, "landmarks")]
)
def test_every_released_format_gives_the_track_it_gave(version, model):
    """These files are never made again: a change that fails here needs a migration."""
    stem = STORED / f"v{version}_{model}"
    table = dsw.read_table(f"{stem}_log" if model == "landmarks" else f"{stem}_table.csv")
    track = dsw.load(f"{stem}.ckpt").track(table)
    found = torch.cat([track.mean[0], track.covariance[0].flatten(1), track.weights[0]], 1)
    np.testing.assert_allclose(found, np.loadtxt(f"{stem}_track.txt"), rtol=2e-3, atol=2e-4)


@pytest.fixture
def stored():
    return checkpoint.read(STORED / "v1_azimuth.ckpt")


def test_a_newer_format_asks_for_an_upgrade(stored, tmp_path):
    torch.save(stored | {"format_version": 99}, tmp_path / "new.ckpt")
    with pytest.raises(dsw.InputError, match=r"new\.ckpt: has format version 99.*upgrade"):
        dsw.load(tmp_path / "new.ckpt")


def test_damage_is_noticed(stored, tmp_path):
    data, path = (STORED / "v1_azimuth.ckpt").read_bytes(), tmp_path / "bad.ckpt"
    weights = stored["tracker"]["network.encoder.0.weight"].numpy().tobytes()
    for damaged in (b"", b"text", data[:-50], data.replace(weights, weights[::-1])):
        path.write_bytes(damaged)
        with pytest.raises(dsw.InputError, match=r"bad\.ckpt: is damaged"):
            dsw.load(path)
    torch.save(stored | {"tracker": {}}, path)
    with pytest.raises(dsw.InputError, match="its parts do not fit"):
        dsw.load(path)


def test_loading_runs_no_code_that_the_file_names(stored, tmp_path, monkeypatch):
    (tmp_path / "somebodys_module.py").write_text("class Motion: pass")
    monkeypatch.syspath_prepend(tmp_path)
    stored["config"]["model"]["motion"]["_target_"] = "somebodys_module.Motion"
    torch.save(stored, tmp_path / "named.ckpt")
    with pytest.raises(dsw.InputError, match="trust_code"):
        dsw.load(tmp_path / "named.ckpt")
    assert "somebodys_module" not in sys.modules
    torch.save(stored | {"extra": np.random.default_rng()}, tmp_path / "pickled.ckpt")
    with pytest.raises(dsw.InputError, match="not a dswtorch checkpoint"):
        dsw.load(tmp_path / "pickled.ckpt", trust_code=True)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "best.ckpt"
    path.write_text("old")
    with pytest.raises(Exception, match="lambda"):
        checkpoint.write({"unpicklable": lambda: None}, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
