"""Drawn people, just real enough for face detectors."""

import cv2
import numpy as np

# Every portrait, drawn or filmed, has this layout, in pixels.
PORTRAIT_SIZE = (192, 288)  # width, height
FACE_BOX = (64, 32, 128, 96)  # where a detector puts the face
MOUTH = (96, 83)

_FINE = 16  # OpenCV draws at sixteenths of a pixel


def draw_body(rng: np.random.Generator) -> np.ndarray:
    """Shoulders and chest in a random colour, as RGBA (H, W, 4)."""
    body = np.zeros((*PORTRAIT_SIZE[::-1], 4), np.uint8)
    hsv = rng.integers([0, 90, 70], [180, 200, 190], (1, 1, 3), dtype=np.uint8)
    shirt = cv2.cvtColor(hsv, cv2.COLOR_HSV2RGB)[0, 0]
    body[..., :3] = shirt
    _oval(body, (96, 160), (77, 56), shirt)
    body[160:, 19:174, 3] = 255
    body[-40:, :, 3] = body[-40:, :, 3] * np.linspace(1, 0, 40)[:, None]
    return body


def draw_portraits(rng: np.random.Generator, turns: np.ndarray, openings: np.ndarray) -> np.ndarray:
    """One made-up person as RGBA (len(turns), len(openings), H, W, 4).

    A turn of ±1 has the head half way to profile; an opening of 1 has the mouth wide open.
    """
    skin = np.array([235, 190, 160]) * rng.uniform(0.55, 1.05) * rng.uniform(0.96, 1.04, 3)
    hair = np.array([90, 62, 40]) * rng.uniform(0.2, 1.5)
    body, eyes_apart, shade = draw_body(rng), rng.uniform(11.5, 13), rng.uniform(0.62, 0.78)
    light = 1 + rng.uniform(-0.2, 0.2) * np.linspace(-3, 3, PORTRAIT_SIZE[0]).clip(-1, 1)
    hair_length = rng.uniform(0, 16)
    portraits = np.empty((len(turns), len(openings), *body.shape), np.uint8)
    for row, turn in zip(portraits, turns, strict=True):
        head, middle = body.copy(), 96 + 5 * turn
        _oval(head, (96 - 4 * turn, 50 + hair_length), (32, 33 + hair_length), hair)
        _oval(head, (96, 101), (14, 16), skin * 0.72)
        _oval(head, (96 - 2 * turn, 66), (26, 35), skin * 0.88)
        _oval(head, (middle, 63), (20, 28), skin)
        for side in (-1, 1):
            _oval(head, (middle + side * eyes_apart, 55.5), (8.5, 5.5), skin * shade)
        _oval(head, (middle + turn, 73), (7, 2.6), skin * shade * 0.9)
        _oval(head, (middle, 90), (7, 1.5), skin * 0.8)
        head[..., :3] = cv2.GaussianBlur(head[..., :3], (0, 0), 1.5)
        for side in (-1, 1):
            eye = middle + side * eyes_apart
            _oval(head, (eye, 50), (7, 1.1), hair * 0.7)
            _oval(head, (eye, 56.5), (4.6, 1.7), skin.mean() * np.ones(3))
            _oval(head, (eye + turn, 56.3), (2.2, 2.2), hair * 0.3)
        for portrait, opening in zip(row, openings, strict=True):
            portrait[:] = head
            _oval(portrait, (middle, MOUTH[1]), (10, 2.2 + 2 * opening), skin * [0.72, 0.5, 0.52])
            _oval(portrait, (middle, MOUTH[1]), (8, 0.3 + 2.2 * opening), skin * 0.2)
            portrait[..., :3] = (portrait[..., :3] * light[:, None]).clip(0, 255)
    return portraits


def _oval(
    picture: np.ndarray, centre: tuple[float, float], radii: tuple[float, float], rgb: np.ndarray
) -> None:
    where = [round((value - 0.5) * _FINE) for value in centre]
    axes = [round(value * _FINE) for value in radii]
    colour = [*np.clip(rgb, 0, 255).tolist(), 255]
    cv2.ellipse(picture, where, axes, 0, 0, 360, colour, -1, cv2.LINE_AA, 4)
