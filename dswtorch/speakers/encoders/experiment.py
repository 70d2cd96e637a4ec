"""Trains the same encoders with dynamic and with fixed weights, and scores both on new scenes."""

import copy
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import circular_rmse
from dswtorch.speakers.encoders.clips import FPS, Clips, random_windows, render_clips
from dswtorch.speakers.encoders.networks import EncoderTracker
from dswtorch.tracking import checkpoint
from dswtorch.training.fit import KeepConfig, check_settings, without_lightnings_advice

_SPLITS = ("train", "val", "test")


def _errors(tracker: EncoderTracker, clips: Clips) -> Tensor:
    """(B,) degrees."""
    track = tracker(clips.pictures, clips.sound)
    return circular_rmse(track.mean[..., 0], clips.azimuth).rad2deg()


class _Training(LightningModule):
    """Remembers the parameters of the epoch with the least validation error."""

    def __init__(self, tracker: EncoderTracker, optimizer: Mapping[str, Any]) -> None:
        super().__init__()
        self.tracker, self.settings = tracker, optimizer
        self.best_error, self.best_state = math.inf, tracker.state_dict()

    def training_step(self, clips: Clips) -> Tensor:
        loss = _errors(self.tracker, clips).mean()
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, clips: Clips) -> None:
        error = _errors(self.tracker, clips).mean().item()
        self.log("val/rmse", error, prog_bar=True, batch_size=len(clips.azimuth))
        if error < self.best_error:
            self.best_error, self.best_state = error, copy.deepcopy(self.tracker.state_dict())

    def configure_optimizers(self) -> Any:
        rate, decay = self.settings["lr"], self.settings["weight_decay"]
        groups = [
            {"params": part.parameters(), "weight_decay": 0 if name == "ekf" else decay}
            for name, part in self.tracker.named_children()
        ]
        optimizer = torch.optim.AdamW(groups, rate, fused=True)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps + 1)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _train(
    name: str, train: Clips, val: Clips, config: Mapping[str, Any], folder: Path
) -> EncoderTracker:
    torch.manual_seed(config["seed"])
    module = _Training(EncoderTracker(dynamic=name == "dynamic"), config["optimizer"])
    torch.manual_seed(config["seed"])  # both start from the same encoders and meet the same windows
    batch = config["batch"]
    windows: DataLoader = DataLoader(
        range(batch["per_epoch"]),  # type: ignore[arg-type]
        collate_fn=lambda _: random_windows(train, batch["size"], batch["window"]),
    )
    with without_lightnings_advice():
        Trainer(
            logger=TensorBoardLogger(folder, name, "", default_hp_metric=False),
            callbacks=[KeepConfig(folder, config), TQDMProgressBar()],
            gradient_clip_val=config["optimizer"]["clip"],
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            **config["trainer"],
        ).fit(module, windows, DataLoader([val], batch_size=None))  # type: ignore[arg-type]
    module.tracker.load_state_dict(module.best_state)
    return module.tracker.cpu().eval()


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
    check_settings(config)
    scenes, trainer = config["encoders"], config["trainer"]
    if min(scenes[split] for split in _SPLITS) < 1 or scenes["seconds"] < 1:
        raise InputError("encoders needs at least one scene of one second in each split")
    if config["resume"] or trainer["devices"] != 1 or trainer["num_nodes"] != 1:
        raise InputError("experiment=encoders runs in one process, and cannot be resumed")
    if any((folder / name).exists() for name in ("config.yaml", "encoders.pt", "metrics.json")):
        raise InputError(f"{folder}: already holds a run; choose another output_dir")


def compare_encoders(config: Mapping[str, Any], folder: Path) -> dict[str, float]:
    """Fill `folder`, and give the test error in degrees with "dynamic" and "fixed" weights."""
    _check(config, folder)
    scenes = config["encoders"]
    train, val, test = (
        render_clips(scenes[split], scenes["seconds"], [config["seed"], index])
        for index, split in enumerate(_SPLITS)
    )
    trackers = {name: _train(name, train, val, config, folder) for name in ("dynamic", "fixed")}
    states = {name: tracker.state_dict() for name, tracker in trackers.items()}
    checkpoint.write(states, folder / "encoders.pt")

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
    with atomic_path(folder / "metrics.json") as draft:
        draft.write_text(json.dumps({"unit": "deg", "methods": methods}, indent=2), "utf-8")
    with atomic_path(folder / "track.png") as draft:
        _draw(shown, tracks).savefig(draft)
    return {name: own.mean().item() for name, own in errors.items()}
