"""The network that gives each track its own weight for each scan of each stream."""

import pickle
from importlib.resources import files
from pathlib import Path

import torch
from torch import Tensor, nn

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.multitarget.sensing import Weights
from dswtorch.multitarget.streams import Pairing, Scans, Stream

KINDS = ("delays", "directions", "faces")
FORMAT = "dswtorch speaker weights 1"
_FEATURES, _HIDDEN = 10, 24
_FAR = 100.0  # the normalised squared innovation that stands for no measurement at all
_LOG_RANGE = 3.0  # weights lie within a factor of e³ of 1


class ReliabilityNetwork(nn.Module):
    """A small MLP for each kind of stream. Untrained, it gives every weight as 1."""

    def __init__(self) -> None:
        super().__init__()
        self.judges = nn.ModuleDict()
        for kind in KINDS:
            last = nn.Linear(_HIDDEN, 1)
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)
            self.judges[kind] = nn.Sequential(nn.Linear(_FEATURES, _HIDDEN), nn.Tanh(), last)

    def forward(self, stream: Stream, scans: Scans, pairing: Pairing, activity: Tensor) -> Tensor:
        """Weights (B, P, K), given the tracks' expected `activity` (B, K) in this stream."""
        judge = self.judges[stream.kind]
        inputs = features(scans, pairing, activity).to(next(judge.parameters()))
        return (_LOG_RANGE * (judge(inputs)[..., 0] / _LOG_RANGE).tanh()).exp().to(activity)

    def save(self, path: str | Path) -> None:
        with atomic_path(path) as draft:
            torch.save({"format": FORMAT, "state": dict(self.state_dict())}, draft)

    @classmethod
    def load(cls, path: str | Path) -> "ReliabilityNetwork":
        network = cls()
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            found = saved["format"]
            if found == FORMAT:
                network.load_state_dict(saved["state"])
        except FileNotFoundError:
            raise InputError(
                f"{path}: no such file; weights are `adaptive`, `learned`, a number or a file"
            ) from None
        except (
            OSError,
            EOFError,
            LookupError,
            TypeError,
            RuntimeError,
            ValueError,
            pickle.PickleError,
        ):
            raise InputError(f"{path}: is damaged, or is not a file of speaker weights") from None
        if found != FORMAT:
            raise InputError(f"{path}: has the format '{found}', and this version reads '{FORMAT}'")
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            raise InputError(f"{path}: holds weights that are not finite")
        return network


@torch.no_grad()
def features(scans: Scans, pairing: Pairing, activity: Tensor) -> Tensor:
    """What is known (B, P, K, 10) of each track's nearest measurement. None depends on units."""
    squares = pairing.misfit(torch.ones_like(pairing.watched, dtype=activity.dtype))[0]
    squares = squares.clamp_max(_FAR).where(pairing.possible, _FAR)
    own, nearest = squares.min(-1, keepdim=True)
    runner_up = squares.scatter(-1, nearest, _FAR).amin(-1)
    claims = activity[:, None, :, None] * (-squares / 2).exp()
    rivalry = (claims.sum(2, keepdim=True) - claims).gather(-1, nearest)[..., 0]
    scores = scans.values[..., 0] * torch.nan if scans.scores is None else scans.scores
    scores = scores.nan_to_num(0).clamp(0, 1)[:, :, None].expand_as(squares)
    score, fit = scores.gather(-1, nearest)[..., 0], (-own[..., 0] / 2).exp()
    columns = (
        own[..., 0].log1p() - 1,
        runner_up.log1p() / 2 - 1,
        2 * rivalry,
        4 * score,
        score / scores.amax(-1).clamp_min(1e-6),
        2 * activity[:, None] - 1,
        pairing.spread.diagonal(dim1=-2, dim2=-1).mean(-1).clamp(1e-2, 1e3).log() / 2,
        4 * fit.mean(1, keepdim=True) - 2,
        6 * (fit * score).mean(1, keepdim=True),
        pairing.possible.sum(-1).clamp_max(4).to(fit) / 2 - 1,
    )
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def choose_weights(weights: str | float | Path) -> Weights:
    """`"adaptive"`, `"learned"` for the network that ships, the file of another, or one number."""
    if weights == "adaptive":
        return None
    if isinstance(weights, int | float):
        return float(weights)
    shipped = Path(str(files(__package__) / "reliability.pt"))
    return ReliabilityNetwork.load(shipped if weights == "learned" else weights)
