"""Apple's GPUs have no float64, so a step on azimuths must make none."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dswtorch as dsw
from dswtorch.filters import backends, scan
from dswtorch.training import objectives


class WithoutFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        assert all(getattr(x, "dtype", None) != torch.float64 for x in tree_leaves(result))
        return result


def test_a_training_step_needs_no_float64(monkeypatch):
    data = dsw.TrackerData({"train": 2, "val": 1, "seconds": 1.0}, batch={"size": 2, "window": 3})
    data.setup()
    tracker, batch = data.tracker.float(), data.draw(np.random.default_rng(0))
    for module in (backends, scan):  # such a device has no kernel either
        monkeypatch.setattr(module, "kernel_backend", lambda device: None)
    with WithoutFloat64():
        outcome = tracker.outcome(batch)
        sum(objectives.loss(x, tracker, outcome, batch, 1.1) for x in objectives.LOSSES).backward()
        objectives.sequence_rmse(tracker.layout, outcome.track, batch)
        with pytest.raises(AssertionError):
            batch.dt.double()
