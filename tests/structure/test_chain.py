import itertools

import numpy as np
import pytest
import torch

from dswtorch.structure.chain import Evidence, filtered, smoothed
from dswtorch.structure.dynamics import Dynamics


def random_case(steps, streams, cells, batch=1):
    def normal(*shape):
        return torch.randn(batch, steps, streams, *shape, dtype=torch.float64)

    evidence = Evidence(normal(cells), normal(), normal(), torch.ones(batch, steps, dtype=bool))
    motion, switching = torch.randn(cells, cells).double(), torch.randn(streams, 2, 2).double()
    return evidence, motion.softmax(-1), switching.softmax(-1)


def enumerate_paths(evidence, motion, switching):
    """Locations (P, T + 1), visibilities (P, T + 1, M) and the joint density of every path."""
    source, background, persistence = (part[0].numpy() for part in evidence[:3])
    steps, streams, cells = source.shape
    states = list(itertools.product(range(cells), *[(0, 1)] * streams))
    paths = np.array(list(itertools.product(states, repeat=steps + 1)))
    where, seen = paths[..., 0], paths[..., 1:]
    joint = np.full(len(paths), 1 / len(states))
    for t in range(steps):
        joint *= motion.numpy()[where[:, t], where[:, t + 1]]
        for m in range(streams):
            before, now = seen[:, t, m], seen[:, t + 1, m]
            unseen = background[t, m] + persistence[t, m] * (before == 0)
            joint *= switching.numpy()[m, before, now]
            joint *= np.exp(np.where(now, source[t, m, where[:, t + 1]], unseen))
    return where, seen, joint


@pytest.mark.parametrize(("steps", "streams", "cells"), [(4, 1, 3), (3, 2, 3), (2, 3, 2)])
def test_forward_backward_agrees_with_enumeration(steps, streams, cells):
    case = random_case(steps, streams, cells)
    where, seen, joint = enumerate_paths(*case)
    posterior, counts = smoothed(*case)
    chance, at, state = joint / joint.sum(), np.eye(cells)[where], np.eye(2)[seen]
    for actual, formula, factors in [
        (posterior.location[0], "p,ptl->tl", [at[:, 1:]]),
        (posterior.observed_at[0], "p,ptm,ptl->tml", [seen[:, 1:], at[:, 1:]]),
        (counts.moves, "p,pti,ptj->ij", [at[:, :-1], at[:, 1:]]),
        (counts.switches[0], "p,ptmi,ptmj->tmij", [state[:, :-1], state[:, 1:]]),
    ]:
        np.testing.assert_allclose(actual, np.einsum(formula, chance, *factors), atol=1e-12)
    assert posterior.log_likelihood.item() == pytest.approx(np.log(joint.sum()))


def test_filtering_agrees_with_enumeration_of_each_beginning():
    evidence, *transitions = random_case(3, 2, 2)
    posterior = filtered(evidence, *transitions)
    for t in range(3):
        beginning = Evidence(*(part[:, : t + 1] for part in evidence))
        where, seen, joint = enumerate_paths(beginning, *transitions)
        np.testing.assert_allclose(posterior.observing[0, t], joint @ seen[:, -1] / joint.sum())
        assert posterior.location[0, t, 1].item() == pytest.approx(
            joint @ where[:, -1] / joint.sum()
        )


def test_fusion_multiplies_the_streams_and_frame_mixes_each_with_its_background():
    evidence, _, switching = random_case(3, 2, 5)
    dynamics = Dynamics(5, 1.0, switching)
    fusion = dynamics.infer(evidence, "fusion")
    torch.testing.assert_close(fusion.location, evidence.source.sum(2).softmax(-1))
    seen = torch.linalg.matrix_power(switching, 500)[:, 0, 1:]
    mixed = seen * evidence.source.exp() + (1 - seen) * evidence.background.exp()[..., None]
    expected = mixed.log().sum(2).softmax(-1)
    torch.testing.assert_close(dynamics.infer(evidence, "frame").location, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_long_and_contradictory_evidence_does_not_underflow(dtype):
    evidence, _, switching = random_case(800, 2, 20)
    source, background = (1e4 * part.to(dtype) for part in evidence[:2])
    evidence = Evidence(source, background, torch.zeros_like(background), evidence.valid)
    posterior = Dynamics(20, 0.5, switching.to(dtype)).infer(evidence, "smooth")
    assert posterior.log_likelihood.isfinite()
    torch.testing.assert_close(
        posterior.location.sum(-1), torch.ones(1, 800, dtype=dtype), atol=1e-3, rtol=0
    )
