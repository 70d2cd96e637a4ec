"""Train with one thing changed at a time, to show what each part of the tracker is worth.

Scores each variant on the validation and test splits over several seeds, and writes metrics.json,
report.html and tables/ to output_dir.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from dswtorch.cli.app import command, compose, plain_config
from dswtorch.cli.evaluate import publish
from dswtorch.evaluation.studies.interface import ablation


@command("ablate")
def main(config: DictConfig) -> None:
    def vary(overrides: Sequence[str]) -> dict[str, Any]:
        return plain_config(compose("ablate", [*HydraConfig.get().overrides.task, *overrides]))

    publish(ablation(plain_config(config), vary), Path(config.output_dir).expanduser())
