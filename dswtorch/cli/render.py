"""Make recordings of simulated scenes, with their ground truth."""

from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from dswtorch.cli.app import command
from dswtorch.speakers.scenes.interface import write_scenes


@command("render")
def main(config: DictConfig) -> None:
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    first, *others = write_scenes(settings)
    print(f"wrote {first}" + (f" and {len(others)} more" if others else ""))
