"""Cross-validate on a folder of tables, to show whether stream weights help there.

Trains with each group left out in turn, tunes the rivals on the same sequences, and writes
metrics.json, report.html, plots/ and tables/ to output_dir.
"""

from pathlib import Path

from omegaconf import DictConfig

from dswtorch.cli.app import command, plain_config
from dswtorch.cli.evaluate import publish
from dswtorch.evaluation.report import build_report
from dswtorch.evaluation.studies.interface import cross_validate


@command("study")
def main(config: DictConfig) -> None:
    results, how = cross_validate(plain_config(config))
    publish(build_report(results, "Study", how), Path(config.output_dir).expanduser())
