"""Small media files and signals for tests, made without the code under test."""

from fractions import Fraction

import av
import numpy as np

SQUARE = 0.04 * np.array([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])


def plane_wave(signal, microphones, azimuth_deg, elevation_deg=0.0, rate=16_000):
    """`signal` (N,) as it reaches each microphone (C, N), by exact delays."""
    a, e = np.radians([azimuth_deg, elevation_deg])
    lead = microphones @ [np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)] / 343
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(len(signal), 1 / rate) * lead[:, None])
    return np.fft.irfft(np.fft.rfft(signal) * turn, len(signal)).astype(np.float32)


def write_media(path, pictures, times, sound=None, sound_start=0.0, codec="mpeg4", shape=None):
    """Grey `pictures` at `times`, and lossless `sound` (C, N) at 16 kHz from `sound_start`.

    `shape` is a pixel's width over its height.
    """
    with av.open(str(path), "w") as container:
        video = container.add_stream(codec, 25, {"qmax": "3"})
        video.codec_context.height, video.codec_context.width = pictures[0].shape
        video.codec_context.time_base = tick = Fraction(1, 25 if path.suffix == ".avi" else 1000)
        if shape:
            video.codec_context.sample_aspect_ratio = shape
        if sound is not None:
            layout = {1: "mono", 2: "stereo", 4: "quad"}[len(sound)]
            audio = container.add_stream("pcm_f32le", 16_000, layout=layout)
            for at in range(0, sound.shape[1], 1600):
                samples = sound[:, at : at + 1600].T.reshape(1, -1).astype(np.float32)
                frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "flt", layout)
                frame.sample_rate, frame.pts = 16_000, round(sound_start * 16_000) + at
                container.mux(audio.encode(frame))
        for picture, time in zip(pictures, times, strict=True):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "gray")
            frame.pts, frame.time_base = round(time / tick), tick
            container.mux(video.encode(frame))
        container.mux(video.encode())
    return path


def set_display_matrix(path, a, b, c, d):
    """Patch an MP4's track header, so that the stored (p, q) is shown at (ap + cq, bp + dq)."""
    data = bytearray(path.read_bytes())
    at = data.index(b"tkhd") + 44
    data[at : at + 20] = (np.array([a, b, 0, c, d]) * 2**16).round().astype(">i4").tobytes()
    path.write_bytes(data)
    return path


def encode_sound(path, tracks, codec, layout, rate=48_000, bit_rate=0):
    """Each of `tracks` (C, N), through FFmpeg's encoder."""
    with av.open(str(path), "w") as container:
        streams = [container.add_stream(codec, rate, layout=layout) for _ in tracks]
        for stream, samples in zip(streams, tracks, strict=True):
            stream.codec_context.bit_rate = bit_rate
            packed = np.ascontiguousarray(samples.T, np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(packed, "flt", layout)
            frame.sample_rate, frame.pts = rate, 0
            container.mux([*stream.encode(frame), *stream.encode()])
    return path


def tones(count):
    """Channel k hums at 40 + 10k Hz, low enough for a codec's subwoofer channel. 48 kHz."""
    return 0.3 * np.sin(2 * np.pi * (40 + 10 * np.arange(count))[:, None] * np.arange(48e3) / 48e3)


def blank_pictures(count, shape=(48, 64)):
    return [np.full(shape, 128, np.uint8)] * count
