import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
import submitit
import torch

import dswtorch as dsw
from dswtorch.cli.train import main
from dswtorch.data.splits import load_split
from dswtorch.tracking import checkpoint
from tests.training.runs import TINY

# Three validation sequences, which two processes cannot share evenly.
SMALL = [*TINY, "data.train=4", "data.val=3", "data.seconds=3.0"]


@pytest.fixture(autouse=True)
def _own_logging(monkeypatch):
    """A sweep points the root logger at this test's captured output."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)


def test_two_processes_fill_one_folder_score_every_sequence_once_and_learn_as_one(tmp_path):
    subprocess.run(
        [sys.executable, Path(__file__).parents[2] / "train.py", *SMALL, "trainer.devices=2"],
        cwd=tmp_path,
        env=os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"},
        check=True,
        timeout=600,
    )
    (folder,) = tmp_path.glob("*/*")
    assert len(list(folder.glob("events.*"))) == 1
    tracker, errors = dsw.load(folder / "best.ckpt"), []
    for table in load_split(tracker.config["data"], "val"):
        truth = torch.tensor(table.columns["truth.azimuth_deg"]).deg2rad()
        errors.append(dsw.circular_rmse(tracker.track(table).mean[0, :, 0], truth).rad2deg())
    reported = checkpoint.read(folder / "last.ckpt")["callbacks"]["KeepBestAndLast"]["best"]
    assert reported == pytest.approx(sum(errors).item() / 3, rel=1e-3)
    main([*SMALL, f"output_dir={tmp_path / 'alone'}"])
    alone = dsw.load(tmp_path / "alone/best.ckpt")
    torch.testing.assert_close(tracker.state_dict(), alone.state_dict(), atol=1e-3, rtol=0)


def test_a_sweep_gives_each_job_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1"]
    main(["--multirun", *launcher, *SMALL, "seed=3,4", "output_dir=sweep"])
    assert [dsw.load(f"sweep/{job}/best.ckpt").config["seed"] for job in (0, 1)] == [3, 4]


def test_the_slurm_launcher_runs_a_job_on_submitits_local_executor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    executor = submitit.AutoExecutor  # takes Slurm's own settings too, and checks their names
    monkeypatch.setattr(
        submitit, "AutoExecutor", lambda cluster, **rest: executor(**rest, cluster="local")
    )
    launcher = ["hydra/launcher=slurm"]
    main(["--multirun", *launcher, *SMALL, "seed=5", "output_dir=sweep", "resume=true"])
    assert dsw.load("sweep/0/best.ckpt").config["seed"] == 5


def test_a_sweep_of_jobs_with_several_processes_needs_slurm(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(["--multirun", *SMALL, "seed=0,1", "trainer.devices=2"])
    assert "hydra/launcher=slurm" in capsys.readouterr().err
