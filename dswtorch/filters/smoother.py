"""The Rauch-Tung-Striebel smoother."""

import torch
from torch import Tensor

from dswtorch.filters import steps
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.scan import scan
from dswtorch.filters.steps import Belief
from dswtorch.models.motion import Motion

_LARGEST_IN_A_KERNEL = 16  # states


def smooth(
    filtered: Gaussian,
    motion: Motion,
    valid: Tensor,
    dt: Tensor,
    control: Tensor | None,
    process_scale: Tensor | None,
    backend: str = "auto",
    added_root: Tensor | None = None,
) -> Gaussian:
    """Beliefs given the whole sequence, from `filtered` (B, T, ...).

    `dt`, `process_scale` and `valid` are (B, T), and `control` is (B, T, Du). With the gain
    G = P Fᵀ P⁻⁻¹, each step is xˢ = x + G (xˢ' − x⁻) and Pˢ = (P − G P⁻ Gᵀ) + G Pˢ' Gᵀ.
    States are never wrapped, so an angle needs no special care. `added_root` (B, T, Dx, K) is
    that of further process noise on the way into each step.
    """
    if dt.shape[1] == 1:
        return filtered
    mean, root = Belief.of(filtered)
    size = mean.shape[-1]
    earlier, dt = Belief(mean[:, :-1], root[:, :-1]), dt[:, 1:]
    control = None if control is None else control[:, 1:]
    scale = None if process_scale is None else process_scale[:, 1:]

    # The root of the joint covariance of the next state and this one holds all three terms.
    spread = steps.predicted_spread(earlier, motion, dt, control, scale)
    if added_root is not None:
        spread = torch.cat([spread, added_root[:, 1:]], -1)
    padded = torch.nn.functional.pad(earlier.root, (0, spread.shape[-1] - size))
    joint = steps.triangularize(torch.cat([spread, padded], -2))
    predicted_root = joint[..., :size, :size] + steps.TINY**0.5 * torch.eye(size).to(joint)
    gain = torch.linalg.solve_triangular(
        predicted_root, joint[..., size:, :size], upper=False, left=False
    )
    goes_on = valid[:, 1:, None, None]
    gain, rest = gain.where(goes_on, 0), joint[..., size:, size:].where(goes_on, earlier.root)

    parts = (earlier.mean, motion(earlier.mean, dt, control), gain, rest)
    last = Belief(mean[:, -1], root[:, -1])
    backend = backend if size <= _LARGEST_IN_A_KERNEL else "torch"
    _, smoothed = scan(_step_back, last, [part.flip(1) for part in parts], backend)
    joined = (torch.cat([x.flip(1), y[:, None]], 1) for x, y in zip(smoothed, last, strict=True))
    return Belief(*joined).gaussian()


def _step_back(later: Belief, row: list[Tensor]) -> tuple[Belief, Belief]:
    own, predicted, gain, rest = row
    shift = (gain * (later.mean - predicted)[:, None]).sum(-1)
    belief = Belief(
        own + shift, steps.triangularize(torch.cat([rest.tril(), gain @ later.root], -1))
    )
    return belief, belief
