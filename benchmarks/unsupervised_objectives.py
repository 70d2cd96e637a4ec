"""Ways to train without truth, compared on gridroom's val/ after short runs of equal length.

Every run chooses its checkpoint by the smoothed targets; the truth only scores the result.
"""

import math
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

import dswtorch
from dswtorch.angles import wrap
from dswtorch.cli.app import compose
from dswtorch.cli.train import plain_config
from dswtorch.data.folders import find_tables
from dswtorch.structure.densities import log_normal
from dswtorch.training import objectives
from dswtorch.training.fit import fit
from dswtorch.training.unsupervised import replace_truth

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
# In open loop: the floor's likelihood has no gradient, and its guard would hide a collapse.
SHORT = ["trainer.max_epochs=3", "batch.window=450", "optimizer.name=adamw", "steering.safe=false"]
NOISE = torch.tensor([3.5, 0.5]).deg2rad() ** 2  # of audio and video, as EM finds them
BACKGROUND = 0.1


def bare_likelihood(name, tracker, outcome, batch, alpha):
    return -outcome.track.log_likelihood[batch.valid].mean()


def mixture_likelihood(name, tracker, outcome, batch, alpha):
    """Each raw reading under the prediction for its step, or else a uniform background."""
    track = outcome.track
    ahead = torch.stack([torch.ones_like(batch.dt), batch.dt], -1)[:, 1:]
    mean = (ahead * track.mean[:, :-1]).sum(-1, keepdim=True)
    variance = (ahead[..., None, :] @ track.covariance[:, :-1] @ ahead[..., None])[..., 0]
    readings = batch.measured[:, 1:]
    source = log_normal(wrap(readings.nan_to_num() - mean), variance + NOISE).exp()
    return -((1 - BACKGROUND) * source + BACKGROUND / math.tau).log()[~readings.isnan()].mean()


WAYS = {
    "track_rmse": (["objective=tracking"], objectives.loss),
    "track_nll": (["objective=nll"], objectives.loss),
    "weights": (["objective=kl"], objectives.loss),
    "mixture_likelihood": ([], mixture_likelihood),
    "bare_likelihood": ([], bare_likelihood),
}


def true_rmse(tracker, tables):
    batch = tracker.layout.batch(tables)
    with torch.no_grad():
        return objectives.sequence_rmse(tracker.layout, tracker(batch), batch).mean().rad2deg()


def main(names):
    train, val = (
        [dswtorch.read_table(path) for path in find_tables(DATA / "gridroom", split)]
        for split in ("train", "val")
    )
    targets = replace_truth(plain_config(compose("train")), train, val)
    for name in names:
        overrides, loss = WAYS[name]
        config = plain_config(compose("train", SHORT + overrides))
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(objectives, "loss", loss):
            fit(config, Path(folder), targets, quiet=True)
            print(f"{name:20}{true_rmse(dswtorch.load(Path(folder, 'best.ckpt')), val):.2f}°")


if __name__ == "__main__":
    main(sys.argv[1:] or WAYS)
