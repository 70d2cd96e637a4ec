"""Word error rate with an equally loud second voice: one microphone against the beamformers.

Real sentences (`speech/`) are rendered in random rooms, tracked by the JPDAF from the sound alone,
beamformed, and recognised by facebook/wav2vec2-base-960h. Needs the extra `asr`.
"""

import argparse
import os
import re
from dataclasses import replace
from pathlib import Path

import jiwer
import numpy as np
import pandas as pd
import soundfile
import torch
from scipy.stats import bootstrap
from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.recording import Detectors, listen
from dswtorch.speakers.meetings.scene import AUDIO_STEP, Scene
from dswtorch.speakers.scenes import scene as script
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.voices.separation import separate

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
MODEL = "facebook/wav2vec2-base-960h"
ANGLES = np.arange(8) * np.pi / 4
RIG = Rig(0.1 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.zeros(8)]))


def read_sentences() -> list[tuple[str, np.ndarray]]:
    lines = re.findall(r"<s> (.*) </s> \((.*)\)", (DATA / "speech/transcription.txt").read_text())
    return [(words, soundfile.read(DATA / f"speech/{name}.wav")[0]) for words, name in lines]


def layout(seed: int, wanted: np.ndarray, other: np.ndarray) -> script.Scene:
    """Two talkers equally far from the array, 45° to 180° apart. In odd layouts they walk."""
    rng, duration = np.random.default_rng(seed), len(wanted) / RATE
    low = -rng.uniform([2.3, 2.3, 0.7], [4, 3, 0.9])
    high = rng.uniform([2.3, 2.3, 1.8], [4, 3, 2.3])
    first, distance = rng.uniform(-np.pi, np.pi), rng.uniform(1, 2)
    second = first + rng.choice([-1, 1]) * np.radians(rng.uniform(45, 180))
    times, actor, talkers = np.linspace(0, duration, 5), synthetic_actor(0, wanted), []
    for voice, middle in ((wanted, first), (other[: len(wanted)], second)):
        azimuth = middle + seed % 2 * np.radians(rng.uniform(-6, 6)) * (times - duration / 2)
        x, y, z = distance * np.cos(azimuth), distance * np.sin(azimuth), rng.uniform(0.3, 0.9)
        waypoints = np.column_stack([times, x, y, np.full(5, z)])
        talkers.append(script.Talker(replace(actor, voice=voice), waypoints))
    room = script.Room(tuple(low), tuple(high), t60=rng.uniform(0.2, 0.45))
    return script.Scene(RIG, talkers, duration, 1 / AUDIO_STEP, room, seed=seed)


def target_track(tracks: pd.DataFrame, truth: pd.DataFrame) -> int | None:
    """The one track that is within 15° of the first talker for longest. Only scoring uses it."""
    wanted = truth[truth["track"] == 1]
    azimuth = np.interp(
        tracks["time"], wanted["time"], np.unwrap(np.radians(wanted["azimuth_deg"]))
    )
    near = tracks[np.cos(np.radians(tracks["azimuth_deg"]) - azimuth) > np.cos(np.radians(15))]
    return near["track"].mode()[0] if len(near) else None


def signals(scene: script.Scene) -> dict[str, torch.Tensor]:
    """The first talker's sentence by each method."""
    sound = torch.from_numpy(render_sound(scene))
    truth = scene.truth().rename(columns={"person": "track"})
    estimate = track_speakers(listen(Scene(RIG), lambda: [sound], scene.times, Detectors()))
    found = {"one microphone": sound[0]}
    for method in ("delay_and_sum", "mvdr"):
        for name, tracks in (("tracks", estimate), ("truth", truth)):
            voice = separate(sound, RIG, tracks, method).get(target_track(tracks, truth))
            found[f"{method}, {name}"] = torch.zeros(RATE) if voice is None else voice.samples
    return found


def interval(errors: pd.Series, words: pd.Series) -> str:
    """Errors a hundred words, with a 95 % bootstrap interval over the layouts."""

    def rate(errors, words, axis=-1):
        return 100 * np.sum(errors, axis) / np.sum(words, axis)

    data = errors.to_numpy(), words.to_numpy()
    found = bootstrap(data, rate, paired=True, method="percentile", random_state=0)
    return "{:5.1f} ({:.1f} to {:.1f})".format(rate(*data), *found.confidence_interval)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=40)
    parser.add_argument(
        "--first-seed", type=int, default=2000, help="settings were chosen below it"
    )
    arguments = parser.parse_args()
    processor = Wav2Vec2Processor.from_pretrained(MODEL)
    model = Wav2Vec2ForCTC.from_pretrained(MODEL).eval()

    def word_errors(samples: np.ndarray, words: str) -> int:
        with torch.inference_mode():
            logits = model(**processor(samples, sampling_rate=RATE, return_tensors="pt")).logits
        found = jiwer.process_words(words, processor.batch_decode(logits.argmax(-1))[0].lower())
        return found.substitutions + found.deletions + found.insertions

    sentences, rows = read_sentences(), []
    dry = [word_errors(voice, words) for words, voice in sentences]
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.layouts):
        index = seed % len(sentences)
        words, wanted = sentences[index]
        others = np.random.default_rng(seed).permutation(np.delete(range(len(sentences)), index))
        scene = layout(seed, wanted, np.concatenate([sentences[i][1] for i in others]))
        errors = {name: word_errors(x.numpy(), words) for name, x in signals(scene).items()}
        rows.append({"words": len(words.split()), "dry": dry[index], **errors})
        print(f"layout {seed}: {rows[-1]}", flush=True)

    table = pd.DataFrame(rows)
    words = table.pop("words")
    table["gain over one microphone"] = table["one microphone"] - table["mvdr, tracks"]
    table["loss to the truth"] = table["mvdr, tracks"] - table["mvdr, truth"]
    print(f"\nWord error rate in %, over {len(table)} layouts and {words.sum()} words")
    for name, errors in table.items():
        print(f"{name:26} {interval(errors, words)}")


if __name__ == "__main__":
    main()
