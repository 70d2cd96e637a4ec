"""Gebru's filter in one plane: a mixture for each speaker, and the speakers' life cycle."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from dswtorch.models.motion import ConstantVelocity
from dswtorch.multitarget.mixture.density import Mixture, draw, multiply, predict_unscented
from dswtorch.multitarget.mixture.interpolation import interpolate
from dswtorch.multitarget.mixture.reduction import reduce
from dswtorch.speakers.meetings.mixture.appearance import histograms, unlikeness
from dswtorch.speakers.meetings.mixture.likelihood import FACE_NOISE, likelihood, share_voices
from dswtorch.speakers.meetings.mixture.planes import Plane
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.speaker import Evidence, Speaker

_WIDEN = 1.4  # samples reach beyond the prediction, since kernels fall to 0 outside them
_FACE_SAMPLES = 12  # drawn about a detected face, which may lie far out in the prediction
_GATE, _WIDEST_GATE = 0.8, 3.0  # face heights between a speaker and a face that may be theirs
_COLOUR_COST = 2.0
_WORST_MATCH = 2.5
_OVERLAP = 0.6  # face heights within which two faces are one
_TRIAL = 0.21  # seconds for which an unconfirmed speaker may go unseen
_VOICE_ONLY = 3  # times the patience for which a voice keeps an unseen speaker alive


class MixtureFilter:
    """Follows every speaker in `plane`."""

    def __init__(self, plane: Plane, settings: MixtureSettings) -> None:
        self._plane, self._settings = plane, settings
        self._motion = ConstantVelocity(dims=2, noise=(plane.acceleration * settings.agility) ** 2)
        self._normals = _even_normals(settings.samples)
        self._alive: list[Speaker] = []
        self._ended: list[Speaker] = []

    def run(self, steps: Iterable[Evidence]) -> list[Speaker]:
        """The confirmed speakers, each with a path from their first to their last evidence."""
        previous = 0.0
        with torch.inference_mode():
            for evidence in steps:
                self._step(evidence, evidence.time - previous)
                previous = evidence.time
        for speaker in list(self._alive):
            self._end(speaker)
        return self._ended

    def _step(self, evidence: Evidence, dt: float) -> None:
        if self._alive:
            sizes = torch.tensor([speaker.size for speaker in self._alive], dtype=torch.float64)
            self._store(predict_unscented(self._batch(), self._motion, sizes.new_tensor(dt), sizes))
        faces, colours = evidence.faces, [None] * len(evidence.faces)
        if evidence.picture is not None:
            colours = list(histograms(evidence.picture, faces[:, :2], faces[:, 2]))
        owners = self._match(faces, colours)
        for speaker, index in owners.items():
            speaker.see(faces[index], colours[index], evidence.time)
        for speaker in self._alive[::-1]:
            if self._is_gone(speaker, evidence.time, dt) or self._is_twin(speaker):
                self._end(speaker)
        if self._alive:
            self._update(evidence, owners)
        for index, face in enumerate(faces):
            taken = index in owners.values() or any(self._covers(one, face) for one in self._alive)
            if not taken:
                room = self._settings.components
                self._alive.append(Speaker.at(face, colours[index], evidence.time, room))
        for speaker in self._alive:
            speaker.path.append((evidence.time, *speaker.mouth, speaker.size))

    def _update(self, evidence: Evidence, owners: dict[Speaker, int]) -> None:
        """Sample the likelihood, interpolate it, multiply, and reduce: all speakers as a batch."""
        predicted, values = self._batch(), []
        widened = predicted._replace(root=_WIDEN * predicted.root)
        samples = draw(widened, self._normals)[..., :2].contiguous()
        voices = share_voices(self._alive, evidence, self._plane)
        for speaker, mouths, heard in zip(self._alive, samples.numpy(), voices, strict=True):
            face = None
            if speaker in owners:
                detected = evidence.faces[owners[speaker], :2]
                face = speaker.mouth + self._plane.offsets(detected, speaker.mouth)
                around = self._normals[:_FACE_SAMPLES, :2].numpy()
                mouths[-_FACE_SAMPLES:] = face + FACE_NOISE * speaker.size * around
            values.append(
                likelihood(speaker, mouths, face, heard, evidence, self._plane, self._settings)
            )
        kernels = interpolate(samples, torch.from_numpy(np.stack(values)))
        self._store(reduce(multiply(predicted, kernels), self._settings.components))

    def _match(self, faces: np.ndarray, colours: list) -> dict[Speaker, int]:
        """Each speaker's face, by the Hungarian method on colour, distance and size."""
        if not (self._alive and len(faces)):
            return {}
        costs = np.zeros((len(self._alive), len(faces)))
        for cost, speaker in zip(costs, self._alive, strict=True):
            distance = np.linalg.norm(self._plane.offsets(faces[:, :2], speaker.mouth), axis=1)
            gate = min(_GATE * speaker.size + 2 * speaker.spread, _WIDEST_GATE * speaker.size)
            cost += np.where(distance < gate, distance / speaker.size / 2, _WORST_MATCH)
            cost += abs(np.log(faces[:, 2] / speaker.size))
            cost += 0.5 * (
                speaker.sightings < self._settings.confirm_faces
            )  # the confirmed choose first
            if speaker.colours is not None and colours[0] is not None:
                cost += _COLOUR_COST * unlikeness(np.stack(colours), speaker.colours)
        pairs = zip(*linear_sum_assignment(costs.clip(max=_WORST_MATCH)), strict=True)
        return {self._alive[who]: face for who, face in pairs if costs[who, face] < _WORST_MATCH}

    def _covers(self, speaker: Speaker, face: np.ndarray) -> bool:
        distance = np.linalg.norm(self._plane.offsets(face[:2], speaker.mouth))
        return bool(distance < _OVERLAP * min(speaker.size, face[2]))

    def _is_twin(self, speaker: Speaker) -> bool:
        """Whether `speaker` has met an older one where nothing could part them again."""
        older = [] if self._plane.has_depth else self._alive[: self._alive.index(speaker)]
        return any(self._covers(one, np.r_[speaker.mouth, speaker.size]) for one in older)

    def _is_gone(self, speaker: Speaker, time: float, dt: float) -> bool:
        unseen, patience = time - speaker.last_seen, self._settings.patience_s
        if unseen == 0:
            return False
        if speaker.sightings < self._settings.confirm_faces:
            return unseen > max(_TRIAL, 1.5 * dt)
        unheard = time - speaker.last_heard
        earned = _VOICE_ONLY * min(patience, speaker.sightings * dt)  # a false face earns little
        lost = min(unseen, unheard) > patience or unseen > earned
        return lost or not self._plane.contains(speaker.mouth)

    def _end(self, speaker: Speaker) -> None:
        self._alive.remove(speaker)
        if speaker.sightings >= self._settings.confirm_faces:
            last = max(speaker.last_seen, speaker.last_heard)
            speaker.path = [row for row in speaker.path if row[0] <= last]
            self._ended.append(speaker)

    def _batch(self) -> Mixture:
        return Mixture(*map(torch.stack, zip(*(one.mixture for one in self._alive), strict=True)))

    def _store(self, batch: Mixture) -> None:
        for speaker, *parts in zip(self._alive, *batch, strict=True):
            speaker.mixture = Mixture(*parts)


def _even_normals(count: int) -> torch.Tensor:
    """Standard normals (count, 4) in opposite pairs, spread more evenly than chance would."""
    uniform = torch.quasirandom.SobolEngine(4, scramble=True, seed=0).draw((count + 1) // 2)
    normals = torch.special.ndtri(uniform.double())
    return torch.stack([normals, -normals], 1).flatten(0, 1)[:count]
