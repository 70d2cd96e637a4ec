"""Any argument of Lightning's Trainer works or is refused, and a stopped run goes on."""

import copy
import inspect
import shutil
import signal
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, Timer
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.cli.train import main
from dswtorch.data.simulator import simulate
from dswtorch.tracking import checkpoint
from dswtorch.training import data
from dswtorch.training.fit import fit
from dswtorch.training.loop.trainer import make_trainer
from tests.training.runs import LITTLE_DATA, TINY, settings

RELEASED = Path(__file__).parents[1] / "stored/released_run"


@pytest.fixture(scope="module")
def train():
    """`fit` with these Trainer arguments, which gives last.ckpt. The data is prepared once."""
    config, real, kept = settings("resume=true", "network=mlp"), data.prepare, []

    def prepare(*arguments):
        kept[:] = kept or [real(*arguments)]
        return copy.deepcopy(kept[0])

    def train(folder, quiet=True, patience=15, **arguments):
        trainer = config["trainer"] | arguments
        with mock.patch.object(data, "prepare", prepare):
            fit(config | {"trainer": trainer, "patience": patience}, folder, quiet=quiet)
        return checkpoint.read(folder / "last.ckpt")

    return train


class Watch(Callback):
    """Notes the batches, the validations, and the gradients that the optimiser got."""

    def __init__(self):
        self.batches, self.validated, self.gradients = [], [], []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batches.append(batch.truth.nan_to_num())
        found = [one.grad.flatten() for one in module.parameters() if one.grad is not None]
        self.gradients.append(torch.cat(found or [torch.zeros(1)]))

    def on_validation_end(self, trainer, module):
        self.validated.append(trainer.global_step)


WORKING = [  # the arguments, and the steps at which they make it validate; an epoch has three
    ({"max_epochs": 3, "check_val_every_n_epoch": 2}, [6, 9]),
    ({"max_epochs": 2, "check_val_every_n_epoch": None, "val_check_interval": 4}, [4, 6]),
    ({"max_epochs": None, "max_steps": 4, "num_sanity_val_steps": 1}, [0, 3, 4]),
    ({"max_epochs": 2, "max_time": timedelta(microseconds=1), "min_steps": 2}, [3]),
    ({"accumulate_grad_batches": 2, "inference_mode": False, "profiler": "simple"}, [2]),
    ({"limit_train_batches": 2, "limit_val_batches": 1, "enable_model_summary": True}, [2]),
    ({"limit_val_batches": 0, "enable_progress_bar": True, "logger": False}, []),
    ({"fast_dev_run": True, "max_epochs": 9}, [1]),
    ({"max_epochs": 2, "reload_dataloaders_every_n_epochs": 1, "min_epochs": 1}, [3, 6]),
    ({"precision": "bf16-mixed"}, [3]),
    ({"precision": "16-mixed"}, [3]),
    ({"precision": 64, "logger": True}, [3]),
]


@pytest.mark.parametrize(("arguments", "validated"), WORKING, ids=lambda x: " ".join(map(str, x)))
def test_an_argument_has_its_effect_and_leaves_a_tracker(train, tmp_path, arguments, validated):
    watch = Watch()
    last = train(tmp_path, callbacks=[watch], **arguments)
    assert watch.validated == validated
    assert last["skipped"] == 0 and watch.gradients[-1].any()
    assert dsw.load(tmp_path / "best.ckpt").track(simulate(1, seconds=2)[0]).mean.isfinite().all()


def test_overfitting_repeats_the_batches(train, tmp_path):
    watch = Watch()
    train(tmp_path, callbacks=[watch], max_epochs=2, overfit_batches=1)
    assert_close(*watch.batches)


@pytest.mark.parametrize(("algorithm", "order"), [("norm", 2), ("value", torch.inf)])
def test_the_trainers_clipping_takes_the_place_of_ours(train, tmp_path, algorithm, order):
    watch = Watch()
    train(tmp_path, callbacks=watch, gradient_clip_val=1e-4, gradient_clip_algorithm=algorithm)
    assert watch.gradients[-1].norm(order).item() == pytest.approx(1e-4, rel=1e-2)


def test_scaled_gradients_are_unscaled_before_clipping_and_overflows_are_no_fault(train, tmp_path):
    def first_gradient(folder, scale):
        watch, scaler = Watch(), torch.amp.GradScaler("cpu", init_scale=scale, backoff_factor=1e-3)
        plugin = MixedPrecision("16-mixed", "cpu", scaler)
        last = train(folder, callbacks=[watch], plugins=[plugin], gradient_clip_val=0)
        assert last["skipped"] == 0 and all(x.isfinite().all() for x in last["tracker"].values())
        return watch.gradients[0]

    small, large = first_gradient(tmp_path / "a", 4.0), first_gradient(tmp_path / "b", 64.0)
    assert large.norm().item() == pytest.approx(small.norm().item(), rel=0.05)
    assert not first_gradient(tmp_path / "c", 1e12).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"enable_checkpointing": False}, "checkpoints are the result"),
        ({"barebones": True}, "checkpoints are the result"),
        ({"default_root_dir": "x"}, "output_dir"),
        ({"precision": "bf16-true"}, "covariance needs float32"),
        ({"precision": "17"}, "trainer: Precision"),
        ({"max_epoch": 1}, "did you mean 'trainer.max_epochs'"),
        ({"max_epochs": -1}, "set trainer.max_epochs or trainer.max_steps"),
        ({"logger": "csv"}, "expected a Lightning Logger"),
        ({"callbacks": [{"_target_": "no.such.Thing"}]}, "cannot make no.such.Thing"),
        ({"limit_train_batches": 0}, "no step to train"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(train, tmp_path, arguments, message):
    with pytest.raises(dsw.InputError, match=message):
        train(tmp_path, **arguments)
    assert not list(tmp_path.glob("*.ckpt"))


def test_every_argument_takes_its_default(tmp_path):
    defaults = {name: one.default for name, one in inspect.signature(Trainer).parameters.items()}
    trainer = make_trainer(defaults | {"devices": 1, "accelerator": "cpu"}, tmp_path, [], True)
    assert trainer.default_root_dir == str(tmp_path)


def test_own_loggers_and_callbacks_work_beside_ours(train, tmp_path):
    own = ModelCheckpoint(tmp_path / "own", "model", monitor="val/rmse")
    last = train(tmp_path, quiet=False, logger=CSVLogger(tmp_path, "csv", ""), callbacks=[own])
    logged = pd.read_csv(tmp_path / "csv/metrics.csv")["val/rmse"].dropna().item()
    assert logged == pytest.approx(last["callbacks"]["KeepBestAndLast"]["best"])
    assert list(tmp_path.glob("events.*"))
    assert_close(dsw.load(tmp_path / "own/model.ckpt").state_dict(), last["tracker"])


def test_the_command_makes_loggers_and_callbacks_from_their_targets(tmp_path):
    logger = f"{{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'{tmp_path}',name:csv}}"
    monitor = "[{_target_:lightning.pytorch.callbacks.LearningRateMonitor}]"
    own = [f"+trainer.logger={logger}", f"+trainer.callbacks={monitor}"]
    main([*TINY, *LITTLE_DATA, *own, "trainer.log_every_n_steps=1", f"output_dir={tmp_path}"])
    assert any("lr-" in name for name in pd.read_csv(tmp_path / "csv/version_0/metrics.csv"))


@pytest.mark.parametrize("stops", [[1, 2, 5], [3, 4, 6]])
def test_a_run_that_runs_out_of_time_ends_where_an_unbroken_one_does(
    train, tmp_path, monkeypatch, stops
):
    whole = train(tmp_path / "whole", max_epochs=3)
    watch = Watch()

    def elapsed(timer, stage=None):  # a second a step, on top of what the timer has restored
        return timer._offset + len(watch.batches) - started

    monkeypatch.setattr(Timer, "time_elapsed", elapsed)
    for started, stop in pairwise([0, *stops, 9]):
        limit = {"seconds": stop - started}
        last = train(tmp_path / "parts", max_epochs=3, max_time=limit, callbacks=[watch])
        assert last["global_step"] == len(watch.batches) == stop
    assert_close(last["tracker"], whole["tracker"], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("first", "then", "steps"),
    [
        ({"max_epochs": 1}, {"max_epochs": 2}, (3, 6)),
        ({"max_epochs": 2}, {"max_epochs": 1}, (6, 6)),
        ({"max_epochs": 9, "max_steps": 2}, {"max_epochs": 9, "max_steps": 7}, (2, 7)),
        ({"max_epochs": 9, "max_steps": 3}, {"max_epochs": 2}, (3, 6)),
        ({"max_epochs": 2, "patience": 0}, {"max_epochs": 2, "patience": 0}, (3, 3)),
        ({"max_epochs": 2, "patience": 0}, {"max_epochs": 2}, (3, 6)),
    ],
)
def test_a_finished_run_goes_on_if_its_limit_is_raised(train, tmp_path, first, then, steps):
    before, after = train(tmp_path, **first), train(tmp_path, **then)
    assert (before["global_step"], after["global_step"]) == steps
    changed = any(not x.equal(after["tracker"][name]) for name, x in before["tracker"].items())
    assert changed == (steps[0] != steps[1])


def test_a_run_of_the_first_release_goes_on_as_it_was_begun(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    for asked, steps in ((1, 6), (3, 9)):  # it was begun for two epochs, and stopped after one
        config = settings("resume=true", "network=logistic", f"trainer.max_epochs={asked}")
        with pytest.warns(dsw.InputWarning, match="begun by dswtorch 0.1"):
            fit(config, folder, quiet=True)
        assert checkpoint.read(folder / "last.ckpt")["global_step"] == steps
    begun = dsw.load(folder / "last.ckpt").config
    assert (begun["steering"]["safe"], begun["optimizer"]["name"]) == (False, "adamw")
    with pytest.raises(dsw.InputError, match="started with seed=0"), pytest.warns(dsw.InputWarning):
        fit(config | {"seed": 1}, folder, quiet=True)


def test_ctrl_c_is_a_keyboard_interrupt_and_stays_in_force(train, tmp_path):
    class Press(Callback):
        def on_train_batch_end(self, *_):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, callbacks=[Press()])
    assert signal.getsignal(signal.SIGINT) is handler


def test_under_slurm_several_devices_never_become_one_process(tmp_path, monkeypatch):
    arguments = {"accelerator": "cpu", "devices": 2, "num_nodes": 1}
    for name, value in {"NTASKS": 1, "NODEID": 0, "LOCALID": 0, "PROCID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    environment = make_trainer(arguments, tmp_path, [], True).strategy.cluster_environment
    assert (environment.world_size(), environment.creates_processes_externally) == (2, False)
    with pytest.raises(dsw.InputError, match="ask for 4 processes, but Slurm started 1"):
        make_trainer(arguments | {"num_nodes": 2}, tmp_path, [], True)
