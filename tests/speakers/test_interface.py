"""`speakers.track`, and the same track live: from Python and from a pipe."""

import io
import itertools
import os
import select
import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import soundfile

import dswtorch as dsw
from dswtorch import speakers
from dswtorch.cli import track as command
from dswtorch.speakers.scenes.voices import babble
from dswtorch.speakers.video import faces
from tests.speakers.recordings import SQUARE, plane_wave, write_media

RIG = {"microphones": SQUARE, "camera": {"fov_deg": 90}}
RNG = np.random.default_rng(0)
# A voice at 30° from 0.5 s to 3 s.
VOICE = np.pad(babble(2.5, RNG), (8000, 0))
SOUND = (0.1 * plane_wave(VOICE, SQUARE, 30) + RNG.normal(0, 1e-3, (4, len(VOICE)))).T
SOUND = (SOUND * 2**15).astype(np.int16)
PICTURE = np.full((120, 160), 40, np.uint8)
PICTURE[48:72, 22:46] = 250  # a face at 30°


class Squares:
    colour, smallest, plausible, convincing, leeway = False, 8, 0.5, 0.5, (0.5, 2)

    def __call__(self, picture, widths=None, faint=False):
        down, across = np.nonzero(picture > 145)
        found = [[across.min(), down.min(), across.max() + 1, down.max() + 1]] if len(down) else []
        return faces.Faces(np.reshape(found, (-1, 4)).astype(float), np.ones(len(found)))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(faces, "ViolaJones", Squares)
    soundfile.write("a.wav", SOUND, 16_000)
    (tmp_path / "rig.yaml").write_text(f"microphones: {SQUARE.tolist()}\ncamera: {{fov_deg: 90}}")


@pytest.fixture(scope="module")
def built_in():
    return dsw.load()


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-3, atol=5e-3)


def test_python_gives_the_commands_rows_from_files_or_from_memory(tmp_path):
    command.main(["audio=a.wav", "rig=rig.yaml", "output=t.csv"])
    rows = speakers.track(audio=tmp_path / "a.wav", rig="rig.yaml")
    pd.testing.assert_frame_equal(rows, pd.read_csv("t.csv"))
    pd.testing.assert_frame_equal(speakers.track(audio=(SOUND, 16_000), rig=RIG), rows)
    assert rows["azimuth_deg"].median() == pytest.approx(30, abs=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.wav", "rig.yaml", "t.csv"]


@pytest.mark.parametrize("tracker", ["adaptive", {"name": "dsw", "smooth": True}])
def test_a_frame_is_tracked(tracker):
    time = np.arange(40) / 10
    table = pd.DataFrame(
        {"time": time, "audio.azimuth_deg": 5 * time, "video.azimuth_deg": 5 * time}
    )
    rows = speakers.track(input=table, tracker=tracker)
    np.testing.assert_allclose(rows["azimuth_deg"][20:], 5 * time[20:], atol=1)


@pytest.mark.parametrize("tracker", ["dsw", "jpdaf", "mixture"])
def test_sound_alone_needs_no_face_detector(monkeypatch, tracker):
    monkeypatch.setattr(faces.hub, "fetch_yunet", lambda: pytest.fail("the hub was asked"))
    assert len(speakers.track("a.wav", rig=RIG, tracker=tracker))
    if tracker != "mixture":
        assert len(speakers.LiveTracker(RIG, 16_000, tracker=tracker).hear(SOUND))


@pytest.mark.parametrize("several", [False, True])
def test_a_mirrored_webcam_is_noticed_and_then_obeyed(built_in, recwarn, several):
    tracker = "jpdaf" if several else built_in
    recording = {
        "audio": "a.wav",
        "video": ([PICTURE[:, ::-1]] * 30, 10),
        "face_file": "viola_jones",
    }
    rig = RIG | {"camera": {"fov_deg": 90, "mirrored": True}}
    rows = speakers.track(**recording, rig=rig, tracker=tracker)
    assert rows["azimuth_deg"].to_numpy() == pytest.approx(30, abs=1.5)
    assert not [warning for warning in recwarn if "mirror" in str(warning.message)]
    with pytest.warns(dsw.InputWarning, match="mirror image"):
        speakers.track(**recording, rig=RIG, tracker=tracker)


@pytest.mark.parametrize(
    ("tracker", "rate", "fps"),
    [
        ("dsw", 16_000, None),
        ("dsw", 22_050, 10),
        ("adaptive", 16_000, None),
        ("jpdaf", 16_000, None),
        ("jpdaf", 22_050, 10),
    ],
)
def test_live_rows_are_the_files_and_come_within_a_third_of_a_second(built_in, tracker, rate, fps):
    chosen = {"tracker": built_in if tracker == "dsw" else tracker, "face_file": "viola_jones"}
    live, pieces, heard, seen = speakers.LiveTracker(RIG, rate, fps, **chosen), [], 0, 0
    for size in itertools.cycle([1, 0, 700, 160, 333]):
        while fps and seen < 20 and seen / fps <= heard / rate:
            pieces.append(live.see(PICTURE))
            seen += 1
        pieces.append(live.hear(SOUND[heard : heard + size]))
        heard += size
        assert (heard / rate - pieces[-1]["time"] < 0.3).all()
        if heard >= len(SOUND):
            break
    pieces.append(live.finish())
    assert (len(SOUND) / rate - pieces[-1]["time"] < 0.3).all()
    chosen["tracker"] = (
        {"name": "jpdaf", "smooth": False} if tracker == "jpdaf" else chosen["tracker"]
    )
    expected = speakers.track((SOUND, rate), fps and ([PICTURE] * 20, fps), RIG, **chosen)
    assert len(expected) > 15
    same(pd.concat(pieces, ignore_index=True), expected)


def test_live_mistakes_get_their_cause(built_in):
    live = speakers.LiveTracker(RIG, 16_000, 10, built_in, face_file="viola_jones")
    with pytest.raises(dsw.InputError, match="transpose"):
        live.hear(SOUND[:160].T)
    with pytest.raises(dsw.InputError, match="NaN"):
        live.hear(np.full((160, 4), np.nan))
    assert live.hear(SOUND)["azimuth_deg"].median() == pytest.approx(30, abs=1)
    with pytest.warns(dsw.InputWarning, match="came after its step"):
        live.see(PICTURE, 1.0)
    with pytest.raises(dsw.InputError, match="does not follow"):
        live.see(PICTURE, 1.0)
    for tracker in ("mixture", {"name": "dsw", "smooth": True}):
        with pytest.raises(dsw.InputError, match="needs the whole recording"):
            speakers.LiveTracker(RIG, 16_000, tracker=tracker)


def test_the_command_answers_while_the_pipe_is_open(tmp_path, monkeypatch):
    write_media(tmp_path / "v.mkv", [PICTURE] * 40, np.arange(40) / 10)
    settings = ["video=v.mkv", "face_file=viola_jones", "rig=rig.yaml"]
    (sound_out, sound_in), (rows_out, rows_in) = os.pipe(), os.pipe()
    data, answered, lines = (tmp_path / "a.wav").read_bytes(), [], []

    def record():
        with os.fdopen(sound_in, "wb") as sound, os.fdopen(rows_out) as rows:
            sound.write(data[:200_044])  # 1.56 s
            sound.flush()
            answered.extend(select.select([rows], [], [], 60)[0])
            sound.write(data[200_044:])
            sound.close()
            lines.extend(rows)

    recorder = threading.Thread(target=record, daemon=True)
    recorder.start()
    with (
        os.fdopen(sound_out) as stdin,
        os.fdopen(rows_in, "w") as stdout,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, "stdin", stdin)
        patch.setattr(sys, "stdout", stdout)
        command.main(["audio=-", "output=-", *settings])
    recorder.join()
    assert answered
    command.main(["audio=a.wav", "output=t.csv", *settings])
    same(pd.read_csv(io.StringIO("".join(lines))), pd.read_csv("t.csv"))


@pytest.mark.parametrize("suffix", ["tsv", "parquet"])
def test_ctrl_c_ends_a_live_track_and_keeps_it(built_in, monkeypatch, suffix):
    class Recorder(io.BytesIO):
        def read1(self, size):
            if self.tell() == 256_000:
                signal.raise_signal(signal.SIGINT)
            return self.read(12_800)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Recorder(SOUND.tobytes())))
    bare = {"sample_rate": 16_000, "channel_count": 4, "sample_format": "S16_LE"}
    rows = speakers.track("-", rig=RIG, tracker=built_in, output=f"t.{suffix}", **bare)
    same(rows, speakers.track((SOUND[:33_600], 16_000), rig=RIG, tracker=built_in))
    same(pd.read_csv("t.tsv", sep="\t") if suffix == "tsv" else pd.read_parquet("t.parquet"), rows)
