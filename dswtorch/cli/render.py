"""Make recordings of simulated scenes, with their ground truth."""

from omegaconf import DictConfig

from dswtorch.cli.app import command, plain_config
from dswtorch.speakers.scenes.interface import write_scenes


@command("render")
def main(config: DictConfig) -> None:
    first, *others = write_scenes(plain_config(config))
    print(f"wrote {first}" + (f" and {len(others)} more" if others else ""))
