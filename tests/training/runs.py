"""Tiny training runs."""

from dswtorch.cli.app import compose
from dswtorch.cli.train import plain_config

TINY = ["trainer.max_epochs=1", "batch.per_epoch=3", "batch.size=4", "batch.window=40"]
LITTLE_DATA = ["data.train=5", "data.val=2", "data.test=2", "data.seconds=4.0"]


def settings(*overrides):
    data = [] if {"data=tables", "experiment=uwb"} & set(overrides) else LITTLE_DATA
    return plain_config(compose("train", [*TINY, *data, *overrides]))
