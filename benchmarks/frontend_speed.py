"""SRP-PHAT beside pyroomacoustics, and the speed and memory of `dswtorch track` (Linux)."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import numpy as np
import pyroomacoustics as pra
import soundfile
import torch

from dswtorch.speakers.audio.directions import SrpPhat, phat_cross_spectra
from dswtorch.speakers.audio.spectra import FFT_SIZE, FREQUENCIES, SPEECH_BAND, spectra
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE, Sound
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scripts import demonstration_rig, random_scene
from dswtorch.speakers.scenes.writing import write_scene

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
RESPEAKER = 0.02285 * np.array([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
SCENE_SECONDS = 20


def compare_srp() -> None:
    """From the same spectra to an azimuth for each step of 8 frames, on one grid and band."""
    sounds = [Sound(path).read() for path in sorted(DATA.glob("respeaker/one_*.wav"))]
    frames = next(spectra([torch.cat(sounds, dim=1)]))
    steps = frames[: len(frames) // 8 * 8].unflatten(0, (-1, 8))
    srp = SrpPhat(Rig(RESPEAKER), FREQUENCIES[SPEECH_BAND], elevations=(0.0,))
    peer = pra.doa.SRP(RESPEAKER[:, :2].T, RATE, FFT_SIZE, azimuth=srp.azimuths.double().numpy())

    def ours() -> np.ndarray:
        cross = phat_cross_spectra(steps[..., SPEECH_BAND], srp.pairs).mean(dim=1)
        return srp.peak(srp(cross)).azimuth.numpy()

    def theirs() -> np.ndarray:
        found = []
        for step in steps.permute(0, 2, 3, 1).numpy():
            peer.locate_sources(step, freq_bins=np.flatnonzero(SPEECH_BAND))
            found.append(peer.azimuth_recon[0])
        return np.array(found)

    apart = np.abs(np.angle(np.exp(1j * (ours() - theirs())), deg=True)).max()
    fast, slow = (min(seconds(way) for _ in range(3)) / len(steps) for way in (ours, theirs))
    print(f"SRP-PHAT, {len(steps)} real steps: at most {apart:.2f}° apart on a 2° grid")
    print(
        f"  {fast * 1e6:.0f} µs a step, pyroomacoustics {slow * 1e6:.0f}: {slow / fast:.0f} times"
    )


def seconds(work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def repeat(scene: Path, times: int, folder: Path) -> None:
    """The scene's sound and video, `times` over, without encoding anything anew."""
    samples, rate = soundfile.read(scene / "audio.wav", dtype="int16")
    soundfile.write(folder / "audio.wav", np.tile(samples, (times, 1)), rate)
    with av.open(str(folder / "video.mp4"), "w") as output:
        for turn in range(times):
            with av.open(str(scene / "video.mp4")) as source:
                if turn == 0:
                    stream = output.add_stream_from_template(source.streams.video[0])
                for packet in source.demux(video=0):
                    if packet.dts is not None:
                        shift = int(turn * SCENE_SECONDS / packet.time_base)
                        packet.pts, packet.dts = packet.pts + shift, packet.dts + shift
                        packet.stream = stream
                        output.mux(packet)


def track(folder: Path, rig: Path) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command, start-up included."""
    files = [f"audio={folder / 'audio.wav'}", f"video={folder / 'video.mp4'}", f"rig={rig}"]
    command = [Path(sys.executable).with_name("dswtorch"), "track", *files]
    start = time.perf_counter()
    process = subprocess.Popen([*command, f"output={folder / 'track.csv'}", "overwrite=true"])
    peak = 0
    # The peak that wait4 reports would include this process's own, inherited at the fork.
    while process.poll() is None:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            peak = int(line.split()[1]) if line.startswith("VmHWM") else peak
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1024


def time_tracking(lengths: list[int]) -> None:
    actors = [synthetic_actor(seed) for seed in (0, 1)]
    with tempfile.TemporaryDirectory() as name:
        folder, scene = Path(name), Path(name, "scene")
        write_scene(random_scene(demonstration_rig(), actors, "mixed", SCENE_SECONDS), scene)
        track(scene, scene / "rig.yaml")  # fills the caches of the disk and of the compiler
        peaks = []
        for minutes in lengths:
            repeat(scene, minutes * 60 // SCENE_SECONDS, folder)
            taken, peak = track(folder, scene / "rig.yaml")
            peaks.append(peak)
            print(
                f"{minutes} min, 4 channels and 640x480 at 15 fps: {taken:.1f} s, "
                f"{minutes * 60 / taken:.1f} times real time, {peak:.0f} MB "
                f"({peak / peaks[0]:.2f} times the first)"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, nargs="*", default=[1, 10])
    minutes = parser.parse_args().minutes
    compare_srp()
    if minutes:
        time_tracking(minutes)
