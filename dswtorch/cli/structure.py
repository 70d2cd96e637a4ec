"""Learn to follow a speaker from a raw video and two microphones, with no detector or rig."""

from pathlib import Path

from omegaconf import DictConfig

from dswtorch.cli.app import command, plain_config
from dswtorch.speakers.raw.interface import FIGURE, TRACK, infer


@command("structure")
def main(config: DictConfig) -> None:
    track, folder = infer(plain_config(config)), Path(config.output_dir)
    shares = zip(("visible", "audible"), track.filter(like=".observing").mean(), strict=False)
    summary = ", ".join(f"{name} in {share:.0%}" for name, share in shares)
    print(f"{len(track)} frames{'' if 'audio.observing' in track else ' without sound'}: {summary}")
    print(f"Wrote {folder / TRACK} and {folder / FIGURE}")
