"""One page that shows what the raw model learned and inferred, after the paper's Fig. 5."""

from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.recording import Recording
from dswtorch.structure.chain import Posterior
from dswtorch.structure.dynamics import Mode
from dswtorch.structure.em import Fit

TITLES: dict[Mode, str] = {
    "fusion": "Pure fusion",
    "frame": "Frame by frame",
    "filter": "Filtered",
    "smooth": "Smoothed",
}
SNAPSHOTS = 5
HEIGHTS = (1.3, 6, 1.5)  # of the snapshots, the posteriors and the parameters


def draw(
    recording: Recording, fit: Fit[AudioVisualModel], posteriors: Mapping[Mode, Posterior]
) -> Figure:
    """`posteriors` holds one for each mode."""
    figure = Figure(figsize=(12, 13), layout="constrained")
    layout = figure.add_gridspec(3, height_ratios=HEIGHTS)
    top, middle, bottom = (figure.add_subfigure(layout[row]) for row in range(3))
    model, smoothed = fit.model, posteriors["smooth"]
    columns = model.grid.moments(smoothed.location)[0]
    for part, axes in enumerate(top.subplots(1, SNAPSHOTS)):
        t = (2 * part + 1) * len(columns) // (2 * SNAPSHOTS)
        states = zip(("seen", "heard"), smoothed.observing[t], strict=False)
        label = ", ".join(word if chance > 0.5 else f"not {word}" for word, chance in states)
        _picture(axes, recording.pictures[t] / 255, f"{recording.times[t]:.1f} s: {label}")
        axes.axvline(float(columns[t]), color="tab:orange")

    *rows, last = middle.subplots(len(TITLES) + 1, sharex=True)
    for axes, (mode, title) in zip(rows, TITLES.items(), strict=True):
        _location(axes, recording.times, model, posteriors[mode])
        axes.set(title=title, ylabel="column")
    for name, chance in zip(("visible", "audible"), smoothed.observing.T, strict=False):
        last.plot(recording.times, chance, label=name)
    last.set(title="Smoothed structure", xlabel="time (s)", ylabel="probability", ylim=(-0.1, 1.1))
    last.legend(loc="center right")
    _parameters(bottom.subplots(1, 5).tolist(), fit)
    return figure


def _location(axes: Axes, times: Tensor, model: AudioVisualModel, posterior: Posterior) -> None:
    columns, location = model.grid.centres(times), posterior.location
    shade = (location / location.amax(-1, keepdim=True)).T
    axes.pcolormesh(times.numpy(), columns.numpy(), shade.numpy(), cmap="Blues", vmax=2)
    axes.plot(times, columns[location.argmax(-1)], "k.", markersize=2)


def _parameters(axes: list[Axes], fit: Fit[AudioVisualModel]) -> None:
    picture, sound = fit.model.picture, fit.model.sound
    covered = torch.where(picture.mask > 0, 1, torch.nan)
    _picture(axes[0], picture.room, "Room")
    _picture(axes[1], picture.template * covered, "Template")
    deviation = picture.variance.sqrt()
    _picture(axes[2], deviation / deviation.max() * covered, "Its variability")
    axes[3].set_title("Delay of microphone 2" if sound else "No sound")
    if sound is None:
        axes[3].set_axis_off()
    else:
        columns = torch.arange(picture.room.shape[1])
        delay = fit.model.delay(columns) * 1000 / RATE
        scatter = (sound.levels @ sound.scatter.sqrt()) * 1000 / RATE
        axes[3].plot(columns, delay)
        axes[3].fill_between(columns, delay - scatter, delay + scatter, alpha=0.3)
        axes[3].set(xlabel="column", ylabel="ms")
    axes[4].plot(range(1, len(fit.log_likelihoods) + 1), fit.log_likelihoods, ".-")
    axes[4].set(xlabel="pass", ylabel="log-likelihood a number")
    axes[4].set_title("EM converged" if fit.converged else "EM has not converged")


def _picture(axes: Axes, brightness: Tensor, title: str) -> None:
    axes.imshow(brightness.numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[], facecolor="lightsteelblue")
