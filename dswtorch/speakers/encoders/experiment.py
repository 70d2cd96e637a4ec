"""Trains the same encoders with dynamic and with fixed weights, and scores both on new scenes."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import circular_rmse
from dswtorch.speakers.encoders.clips import FPS, Clips, random_windows, render_clips
from dswtorch.speakers.encoders.networks import EncoderTracker
from dswtorch.tracking import checkpoint
from dswtorch.training.fit import Outcome, fit_task, storable
from dswtorch.training.loop.callbacks import KeepSettings
from dswtorch.training.loop.folder import BEST, LAST, last_checkpoint
from dswtorch.training.loop.task import Draws, Task

_KINDS = ("dynamic", "fixed")
_NETWORKS, _METRICS, _FIGURE = _OUTPUTS = ("encoders.pt", "metrics.json", "track.png")
_SPLITS = ("train", "val", "test")


def _errors(tracker: EncoderTracker, clips: Clips) -> Tensor:
    """(B,) degrees."""
    track = tracker(clips.pictures, clips.sound)
    return circular_rmse(track.mean[..., 0], clips.azimuth).rad2deg()


def _render(config: Mapping[str, Any], split: str) -> Clips:
    scenes = config["encoders"]
    return render_clips(scenes[split], scenes["seconds"], [config["seed"], _SPLITS.index(split)])


class _Scenes(Draws):
    def load(self) -> None:
        self.train, self.val = (_render(self.config, split) for split in ("train", "val"))

    def draw(self, rng: np.random.Generator) -> Clips:
        batch = self.config["batch"]
        return random_windows(self.train, batch["size"], batch["window"])

    def validation(self) -> list[Clips]:
        return [self.val]


class _Training(Task):
    def __init__(self, scenes: _Scenes, kind: str) -> None:
        super().__init__(scenes)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.config["seed"])  # both kinds start from the same encoders
            self.tracker = EncoderTracker(dynamic=kind == "dynamic")

    def loss(self, batch: Clips) -> Tensor:
        return _errors(self.tracker, batch).mean()

    def scores(self, batch: Clips) -> dict[str, Tensor]:
        return {"rmse": _errors(self.tracker, batch)}

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": list(part.parameters())} | ({"weight_decay": 0.0} if name == "ekf" else {})
            for name, part in self.tracker.named_children()
        ]


def _train(kind: str, scenes: _Scenes, config: Mapping[str, Any], folder: Path) -> EncoderTracker:
    """The networks of the epoch with the least validation error, in float32 on the CPU."""
    task = _Training(scenes, kind)
    fit_task(task, config, folder / kind, [KeepSettings(folder)])
    task.cpu().float().load_state_dict(checkpoint.read(folder / kind / BEST)["state_dict"])
    return task.tracker.eval()


def _draw(clip: Clips, tracks: Mapping[str, Track]) -> Figure:
    """The first scene of `clip`."""
    time = torch.arange(clip.azimuth.shape[1]) / FPS
    figure = Figure(figsize=(9, 5), layout="constrained")
    film, upper, lower = figure.subplots(3, sharex=True, height_ratios=(0.7, 2, 1))
    stills = clip.pictures[0, FPS // 2 :: FPS]
    film.imshow(torch.cat(list(stills), -1).movedim(0, -1), extent=(0, len(stills), 0, 1))
    film.set(aspect="auto", yticks=[])
    upper.plot(time, clip.azimuth[0].rad2deg(), "k--", label="truth")
    for (name, track), colour in zip(tracks.items(), ("C3", "C7"), strict=True):
        upper.plot(time, track.mean[0, :, 0].rad2deg(), colour, label=f"{name} weights")
    lower.plot(time, tracks["dynamic"].weights[0].numpy(), label=["audio", "video"])
    lower.fill_between(time, 0, 1, clip.hidden[0], color="0.9", label="hidden")
    upper.set(ylabel="azimuth (°)")
    lower.set(xlabel="seconds", ylabel="weight")
    upper.legend(ncols=3, fontsize="small")
    lower.legend(ncols=3, fontsize="small")
    return figure


def _check(config: Mapping[str, Any], folder: Path) -> None:
    scenes = config["encoders"]
    if min(scenes[split] for split in _SPLITS) < 1 or scenes["seconds"] < 1:
        raise InputError("encoders needs at least one scene of one second in each split")
    last_checkpoint(folder, storable(config), _OUTPUTS)
    if (folder / _NETWORKS).exists() and not (folder / _KINDS[0] / LAST).exists():
        raise InputError(f"{folder}: holds a finished run, and no {LAST} to go on from")


def compare_encoders(config: Mapping[str, Any], folder: Path) -> Outcome:
    """The task of `experiment=encoders`. Its result is the "dynamic" and the "fixed" networks."""
    _check(config, folder)
    scenes = _Scenes(storable(config))
    trackers = {kind: _train(kind, scenes, config, folder) for kind in _KINDS}
    states = {kind: tracker.state_dict() for kind, tracker in trackers.items()}
    checkpoint.write(states, folder / _NETWORKS)

    test = _render(config, "test")
    most_hidden = int(test.hidden.sum(1).argmax())
    shown = Clips(*(part[most_hidden, None] for part in test))
    with torch.no_grad():
        errors = {name: _errors(tracker, test) for name, tracker in trackers.items()}
        tracks = {name: tracker(shown.pictures, shown.sound) for name, tracker in trackers.items()}
    methods = {
        name: {
            "rmse": own.mean().item(),
            "std": own.std(correction=0).item(),
            "sequences": {f"scene_{index}": error for index, error in enumerate(own.tolist(), 1)},
        }
        for name, own in errors.items()
    }
    with atomic_path(folder / _METRICS) as draft:
        draft.write_text(json.dumps({"unit": "deg", "methods": methods}, indent=2), "utf-8")
    with atomic_path(folder / _FIGURE) as draft:
        _draw(shown, tracks).savefig(draft)
    dynamic, fixed = (errors[kind].mean() for kind in _KINDS)
    return Outcome(
        f"Test RMSE: dynamic weights {dynamic:.2f}°, fixed {fixed:.2f}°\n"
        f"Networks:    {folder / _NETWORKS}",
        lambda: trackers,
    )
