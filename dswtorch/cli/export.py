"""Write one streaming step of a tracker as ONNX, to run without torch."""

from importlib.util import find_spec
from pathlib import Path

from omegaconf import DictConfig

from dswtorch.cli.app import command
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.tracking.checkpoint import load
from dswtorch.tracking.export import export_step


@command("export")
def main(config: DictConfig) -> None:
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise InputError("exporting needs the onnx extra: pip install onnx onnxscript")
    if Path(str(config.output)).suffix.lower() != ".onnx":
        raise InputError(f"output={config.output}: the name must end in .onnx")
    refuse_existing(config.output, config.overwrite)
    tracker = load(config.checkpoint, trust_code=config.trust_code)
    export_step(tracker, config.output)
    print(f"{config.output}: one step from {', '.join(tracker.layout.input_columns)}")
