"""Measure recordings and write sequence tables, to train on your own rooms."""

from omegaconf import DictConfig

from dswtorch.cli.app import command, plain_config
from dswtorch.errors import InputError
from dswtorch.speakers.single.interface import USAGE, extracted


@command("extract")
def main(config: DictConfig) -> None:
    if config.output is None and config.output_dir is None:
        raise InputError(USAGE if config.input is None else "input=DIR needs output_dir=DIR")
    first, *others = (file for _, file in extracted(plain_config(config)))
    print(f"wrote {first}" + (f" and {len(others)} more" if others else ""))
