"""One scene of points in clutter, tracked by Stone Soup's JPDA and by ours."""

from datetime import datetime, timedelta

import numpy as np
import torch

import dswtorch as dsw
from dswtorch.models.sensors import Position
from dswtorch.multitarget.jpdaf import DSWJPDAF
from dswtorch.multitarget.streams import Scans, Stream

PROCESS, NOISE, DETECTION, GATE = 0.005, np.array([[0.5, 0.1], [0.1, 0.3]]), 0.9, 0.99


def simulate(targets, steps, side, clutter, seed=0):
    """First states (K, 4), and each step's measurements (J, 2), with `clutter` a unit of area."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, side, (targets, 2))
    velocity = (rng.uniform(0, side, (targets, 2)) - start) / max(steps, 10)
    scans = []
    for step in range(1, steps + 1):
        true = start + step * velocity + rng.multivariate_normal([0, 0], NOISE, targets)
        false = rng.uniform(0, side, (rng.poisson(clutter * side**2), 2))
        scans.append(rng.permutation(np.r_[true[rng.random(targets) < DETECTION], false]))
    return np.c_[start, velocity], scans


def our_problem(first, scans, clutter):
    """The filter, its scans and its prior."""
    # Stone Soup's odds are P_D N / (ρ (1 − P_D P_G)); ours leave out P_G, which ρ can stand for.
    density = clutter * (1 - DETECTION * GATE) / (1 - DETECTION)
    stream = Stream(Position(2, NOISE.tolist()), density, DETECTION, gate=-2 * np.log(1 - GATE))
    values = [torch.tensor(scan) for scan in scans]
    padded = torch.nn.utils.rnn.pad_sequence(values, batch_first=True, padding_value=torch.nan)
    covariance = torch.eye(4, dtype=torch.float64).expand(1, len(first), 4, 4) * 0.3
    jpdaf = DSWJPDAF(dsw.ConstantVelocity(2, PROCESS), {"points": stream})
    return jpdaf, Scans(padded[None, :, None]), dsw.Gaussian(torch.tensor(first)[None], covariance)


def run_stone_soup(first, scans, clutter, noise=NOISE, associator=None):
    """For each step: means (K, 4), covariances (K, 4, 4) and association probabilities (K, J)."""
    from stonesoup.dataassociator.probability import JPDA
    from stonesoup.functions import gm_reduce_single
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import KalmanUpdater

    order, time = [0, 2, 1, 3], datetime(2000, 1, 1)  # its state is x, vx, y, vy
    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(PROCESS)] * 2)
    sensor = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=noise)
    updater = KalmanUpdater(sensor)
    hypothesiser = PDAHypothesiser(KalmanPredictor(motion), updater, clutter, DETECTION, GATE)
    associator = (associator or JPDA)(hypothesiser)
    tracks = [Track([GaussianState(state[order], 0.3 * np.eye(4), time)]) for state in first]
    history = []
    for scan in scans:
        time += timedelta(seconds=1)
        detections = [Detection(point, timestamp=time, measurement_model=sensor) for point in scan]
        hypotheses = associator.associate(set(tracks), set(detections), time)
        probabilities = np.zeros((len(tracks), len(scan)))
        for row, track in zip(probabilities, tracks, strict=True):
            states = [updater.update(one) if one else one.prediction for one in hypotheses[track]]
            mean, covariance = gm_reduce_single(
                StateVectors([state.state_vector for state in states]),
                np.stack([state.covar for state in states], axis=2),
                np.array([float(one.probability) for one in hypotheses[track]]),
            )
            track.append(GaussianState(mean, covariance, time))
            for one in filter(None, hypotheses[track]):
                row[detections.index(one.measurement)] = one.probability
        means = np.array([track.state_vector[order, 0] for track in tracks], dtype=float)
        covariances = np.array([track.covar[np.ix_(order, order)] for track in tracks], dtype=float)
        history.append((means, covariances, probabilities))
    return history
