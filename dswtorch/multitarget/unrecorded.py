"""`DSWJPDAF.forward` on arrays, for when no gradient has to be recorded."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dswtorch.filters.gaussian import Gaussian
from dswtorch.models.motion import Motion
from dswtorch.multitarget.inference import Probe, Pull, logit, sigmoid
from dswtorch.multitarget.streams import Scans, Stream


@torch.no_grad()
def follow(
    motion: Motion,
    streams: Sequence[tuple[Stream, Scans]],
    weights: Tensor | None,
    prior: Gaussian,
    dt: float,
    first_activity: Tensor,
    iterations: int,
) -> list[Tensor]:
    """The means, covariances, activities and weights (B, T, K, ...), computed in float64."""
    mean, covariance, activity = (part.double().numpy() for part in (*prior, first_activity))
    covariance = np.broadcast_to(covariance, (*mean.shape, mean.shape[-1]))
    step = prior.mean.new_tensor(dt).expand(mean.shape[:2])
    root = motion.noise_root(step).double().numpy()
    noise, present, history = root @ root.swapaxes(-1, -2), np.ones((*mean.shape[:2], 1)), []
    probes = [Probe(stream) for stream, _ in streams]
    given = None if weights is None else weights.double().numpy()
    for time in range(streams[0][1].values.shape[1]):
        with torch.inference_mode():
            state = torch.from_numpy(mean).to(prior.mean)
            mean, slope = (f(state, step, None).double().numpy() for f in (motion, motion.jacobian))
        covariance = slope @ covariance @ slope.swapaxes(-1, -2) + noise
        predicted, before = (mean[:, :, None], covariance[:, :, None]), activity
        activity, used, found = *np.empty((2, *mean.shape[:2], len(streams))), []
        for index, (probe, (stream, scans)) in enumerate(zip(probes, streams, strict=True)):
            scan = scans.at(time)
            fit = probe.fit(scan, *predicted, mean)
            weight = fit.watched * (1.0 if given is None else given[:, time, None, :, index])
            active = stream.expected_activity(before[..., index], dt)
            clutter = np.full(scan.values.shape[:3], math.exp(stream.log_clutter))
            shares, ratio, _ = probe.associate(fit, weight, active, clutter, present)
            if stream.onset + stream.offset:
                active = sigmoid(logit(active) + ratio[..., 0])
            activity[..., index] = active
            used[..., index] = weight.sum(1) / np.maximum(fit.watched.sum(1), 1)
            found.append((probe, scan, fit, weight, shares))
        for iteration in range(iterations):
            pull = Pull.none(predicted[0].shape)
            for probe, scan, fit, weight, shares in found:
                pull.add(probe.fit(scan, *predicted, mean) if iteration else fit, weight, shares)
            mean, covariance = (part[:, :, 0] for part in pull.update(*predicted))
        history.append((mean, covariance, activity, used))
    return [
        torch.from_numpy(np.stack(part, 1)).to(prior.mean) for part in zip(*history, strict=True)
    ]
