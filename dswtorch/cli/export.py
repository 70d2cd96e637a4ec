"""Write one streaming step of a tracker as ONNX, to run without torch."""

from omegaconf import DictConfig

from dswtorch.cli.app import command
from dswtorch.tracking.checkpoint import load
from dswtorch.tracking.export import export


@command("export")
def main(config: DictConfig) -> None:
    tracker = load(config.checkpoint, trust_code=config.trust_code)
    export(tracker, str(config.output), overwrite=config.overwrite)
    print(f"{config.output}: one step from {', '.join(tracker.layout.input_columns)}")
