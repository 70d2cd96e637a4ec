"""Track speakers in a recording or live from a pipe, or a target in a sequence table."""

import os
import sys
from typing import cast

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from dswtorch.cli.app import command
from dswtorch.errors import InputError
from dswtorch.speakers.interface import run
from dswtorch.speakers.request import Request, is_for_several, is_piped, is_standard


@command("track")
def main(config: DictConfig) -> None:
    request = cast(Request, OmegaConf.to_container(config, resolve=True))
    if config.output is None:
        raise InputError("this command needs output=...")
    steps = 0
    tracks: set[int] = set()

    def count(rows: pd.DataFrame) -> None:
        nonlocal steps
        steps += len(rows)
        tracks.update(rows["track"] if is_for_several(request) else ())

    try:
        if is_piped(request):
            from dswtorch.speakers.live.piped import run_piped

            run_piped(request, count)
        else:
            count(run(request))
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has all it wants, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    if not is_standard(config.output):
        several = f"{len(tracks)} track{'s' * (len(tracks) != 1)}"
        print(f"{config.output}: {several if is_for_several(request) else f'{steps} steps'}")
