"""What the floor promises, and the built-in checkpoint on top of it."""

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

import dswtorch as dsw
from dswtorch.angles import wrap_degrees
from tests.tracking.test_tracker import ANCHORS, ranges_table

pytestmark = pytest.mark.filterwarnings("ignore::dswtorch.InputWarning")

TIME = np.arange(450) / 15
WALK = 20 * np.sin(TIME / 3)


def table(time=TIME, audio=np.nan, video=np.nan):
    streams = {"audio.azimuth_deg": audio + 0 * time, "video.azimuth_deg": video + 0 * time}
    return dsw.Table("case", {"time": time} | {k: wrap_degrees(x) for k, x in streams.items()})


def noise(deviation, rows=450, seed=0):
    return np.random.default_rng([seed, round(1000 * deviation)]).normal(0, deviation, rows)


def errors(frame, truth):
    return np.abs(wrap_degrees(frame["azimuth_deg"].to_numpy() - truth))


@pytest.fixture(scope="module", params=["adaptive", "built in"])
def tracker(request):
    return dsw.adaptive(table()) if request.param == "adaptive" else dsw.load()


@pytest.mark.parametrize(
    ("rate", "deviation", "agility"), [(2, 0.05, 1e-3), (15, 1.0, 30.0), (90, 8.0, 100.0)]
)
def test_it_nears_the_filter_that_knows_the_noise(tracker, rate, deviation, agility):
    rng, time = np.random.default_rng(rate), np.arange(1500) / rate
    best = KalmanFilter(2, 1)
    best.F[0, 1], best.H[0, 0], best.R[:] = 1 / rate, 1, deviation**2
    best.Q = Q_continuous_white_noise(2, 1 / rate, agility)
    states = [np.zeros(2)]
    for kick in rng.multivariate_normal([0, 0], best.Q, len(time) - 1):
        states.append(best.F @ states[-1] + kick)
    truth = np.array(states)[:, 0]
    measured = truth + rng.normal(0, deviation, len(time))
    frame = tracker.track_frame(table(time, audio=measured))
    error, least = errors(frame, truth), np.abs(best.batch_filter(measured)[0][:, 0, 0] - truth)
    assert error[150:].mean() < 1.2 * least[150:].mean()
    assert 0.88 < (error < 1.96 * frame["azimuth_std_deg"])[150:].mean() < 0.998


@pytest.mark.parametrize("rate", [5, 15, 50])
@pytest.mark.parametrize("jump", [12, -90, 180])
def test_a_jump_is_followed_within_a_second(tracker, rate, jump):
    time = np.arange(20 * rate) / rate
    truth = 150 + 5 * np.sin(time) + jump * (time >= 10) - jump * (time >= 15)
    frame = tracker.track_frame(table(time, audio=truth + noise(1.0, len(time))))
    assert errors(frame, truth)[time % 5 >= 1].max() < 5


def test_a_wrong_start_is_given_up(tracker):
    measured = 90 + noise(2.0) - 180 * (np.arange(450) < 3)
    assert errors(tracker.track_frame(table(audio=measured)), 90)[15:].max() < 5


LATER = TIME >= 10
BAD_CAMERAS = {
    "frozen": (WALK, np.where(LATER, WALK[150], WALK + noise(0.3))),
    "stuck, with noise": (WALK, np.where(LATER, WALK[150], WALK) + noise(0.3)),
    "a poster appears": (WALK, np.where(LATER, 35, WALK) + noise(0.3)),
    "a poster throughout": (WALK, 45 + noise(0.3)),
    "a poster by a seat": (0 * WALK, 30 * LATER + noise(0.3)),
    "adrift from a seat": (0 * WALK, 4 * LATER * (TIME - 10) + noise(0.3)),
}


@pytest.mark.parametrize("case", BAD_CAMERAS)
def test_a_bad_camera_does_not_drag_a_good_microphone(tracker, case):
    truth, video = BAD_CAMERAS[case]
    frame = tracker.track_frame(table(audio=truth + noise(2.0), video=video))
    assert errors(frame, truth)[TIME > 16].max() < 8  # four deviations of the microphone
    assert frame["video.weight"][TIME > 16].max() < 0.05


def test_a_rounded_stream_that_pauses_is_not_taken_for_frozen():
    audio = (2 * (WALK + noise(1.0))).round() / 2
    audio[200:204] = audio[200]
    video = np.where(TIME > 13, -40, WALK) + noise(0.1)
    frame = dsw.adaptive(table()).track_frame(table(audio=audio, video=video))
    assert errors(frame, WALK)[190:215].max() < 5


def test_the_deviation_owns_up_to_a_rival_and_to_being_lost(tracker):
    torn = tracker.track_frame(table(audio=WALK + noise(1.0), video=WALK + 40 + noise(0.9)))
    assert torn["azimuth_std_deg"][45:].median() > 10
    anywhere = np.random.default_rng(0).uniform(-180, 180, 450)
    lost = tracker.track_frame(table(audio=np.where(LATER, anywhere, WALK + noise(1.0))))
    assert lost["azimuth_std_deg"][~LATER][45:].max() < 2
    assert lost["azimuth_std_deg"][TIME > 15].median() > 20


def test_hindsight_puts_a_jump_where_it_was(tracker):
    truth = WALK + 70 * (TIME // 6 % 2)
    case = table(audio=truth + noise(1.0))
    causal, smooth = (errors(tracker.track_frame(case, flag), truth) for flag in (False, True))
    assert smooth.max() < 3
    assert np.median(smooth) < 0.75 * np.median(causal)


@pytest.mark.parametrize("in_turn", [False, True])
def test_ranges_start_in_turn_and_never_from_an_outlier(in_turn):
    case = ranges_table((6, -4), steps=80)
    for index, name in enumerate(ANCHORS):
        ranges = case.columns[f"{name}.range"]
        ranges[np.arange(80) % 4 != index] += np.nan if in_turn else 0
    case.columns["c.range"][2:4] += 500
    frame = dsw.adaptive(case, experiment="uwb").track_frame(case)
    error = np.hypot(frame["x"] - 6 - 0.5 * case.time, frame["y"] + 4)
    assert error.max() < 8  # as far off as the prior
    assert error[30:].max() < 0.2
