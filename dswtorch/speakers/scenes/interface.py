"""Rendering scenes by their settings: what `render` and the command share."""

import itertools
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dswtorch.errors import InputError
from dswtorch.settings import settings as compose
from dswtorch.speakers.geometry.rig import as_rig
from dswtorch.speakers.media.recording import VIDEO_SUFFIXES, files_in
from dswtorch.speakers.scenes.actors import Actor, filmed_actor, synthetic_actor
from dswtorch.speakers.scenes.scripts import CONDITIONS, demonstration_rig, random_scene
from dswtorch.speakers.scenes.writing import write_scene
from dswtorch.speakers.single.extraction import progress

_RANGES = {
    "speakers": (1, 10_000),
    "takes": (1, 10_000),
    "duration": (0.5, 600),
    "fps": (1, 120),
    "seed": (0, 2**32),
}


def render(output_dir: str | Path, **settings: Any) -> list[Path]:
    """Make recordings of simulated scenes with their truth, as `dswtorch render` does.

    Args:
        output_dir: Gets a folder for each scene, with `audio.wav`, `video.mp4`, `rig.yaml` and
            `truth.csv`.
        **settings: The command's other keys, such as `conditions=["noise"]` or `duration=5.0`.

    Returns:
        The scenes' folders.
    """
    rig = settings.pop("rig", None)  # may be a dict, which is no group of settings
    return write_scenes(compose("render", output_dir=output_dir, **settings) | {"rig": rig})


def write_scenes(config: Mapping[str, Any]) -> list[Path]:
    _check(config)
    rig = demonstration_rig() if config["rig"] is None else as_rig(config["rig"])
    clips = (
        [] if config["clips_dir"] is None else _clips(Path(config["clips_dir"]), config["speakers"])
    )
    parent = Path(config["output_dir"]).expanduser()
    count = config["speakers"] or len(clips) or 1
    # The part of a name before the first underscore is the speaker.
    names = [re.sub(r"[_\s]+", "-", clip.stem) for clip in clips]
    names = names or [f"s{number + 1}" for number in range(count)]
    plan = {
        parent / f"{names[speaker]}_{condition}_{take}": (speaker, condition, take)
        for speaker, condition, take in itertools.product(
            range(count), config["conditions"], range(1, config["takes"] + 1)
        )
    }
    if not config["overwrite"] and (taken := next(filter(Path.exists, plan), None)):
        raise InputError(f"{taken}: already exists; choose another name or pass overwrite=true")

    @lru_cache(maxsize=2)
    def actor(index: int) -> Actor:
        seed = _seed(config["seed"], index)
        return filmed_actor(clips[index], seed) if index < len(clips) else synthetic_actor(seed)

    for folder, (speaker, condition, take) in progress(plan.items(), "scenes", len(plan), "scene"):
        cast = actor(speaker), actor((speaker + 1) % max(len(clips), count, 2))
        seed = _seed(config["seed"], speaker, CONDITIONS.index(condition), take)
        write_scene(
            random_scene(rig, cast, condition, config["duration"], config["fps"], seed), folder
        )
    return list(plan)


def _check(config: Mapping[str, Any]) -> None:
    if not config["conditions"] or not set(map(str, config["conditions"])) <= set(CONDITIONS):
        raise InputError(
            f"conditions: choose from {', '.join(CONDITIONS)}, not {config['conditions']}"
        )
    if config["speakers"] is not None and type(config["speakers"]) is not int:
        raise InputError(f"speakers: expected a whole number, not {config['speakers']!r}")
    for key, (low, high) in _RANGES.items():
        value = 1 if key == "speakers" and config["speakers"] is None else config[key]
        if value is None or not low <= value <= high:
            raise InputError(f"{key}: expected {low} to {high}, not {value}")


def _clips(folder: Path, wanted: int | None) -> list[Path]:
    clips = files_in(folder, VIDEO_SUFFIXES)
    if len(clips) < (wanted or 1):
        raise InputError(f"{folder}: holds {len(clips)} videos; each speaker needs one")
    return clips


def _seed(*parts: int) -> int:
    return int(np.random.SeedSequence(parts).generate_state(1)[0])
