"""Finding placements: cross-correlation over angle, scale and mirror, then ever finer fits."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

import cv2
import numpy as np

from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.pictures import SOLE_UNITS, Impression, Scene
from shoemodel.scans.alignment.refine import AFFINE, SIMILARITY, Placement, Refiner
from shoemodel.scans.outline import Floats

PITCHES = (3.2, 2.4, 1.7, 1.2, 0.85)  # units a pixel
FINE = PITCHES[-1]
_COARSE_PIXELS = 115  # along the scene, or the sole, in the first pass
_FLIPS = ((1, 1), (-1, 1), (1, -1), (-1, -1))
_SAME_PLACE = 2.0  # units


class Search:
    def __init__(self, scene: Scene, impression: Impression) -> None:
        self.scene, self.impression = scene, impression
        self._refiners: dict[float, Refiner] = {}
        self._spectra: dict[tuple[float, int, int], list[np.ndarray]] = {}

    def refiner(self, pitch: float) -> Refiner:
        if pitch not in self._refiners:
            self._refiners[pitch] = Refiner(self.scene, self.impression, pitch)
        return self._refiners[pitch]

    def everywhere(self, least: float, most: float) -> list[Placement]:
        """The best placements at any angle, with these units to a pixel of the scene."""
        found: dict[float, list[Placement]] = {}
        scale = least
        while scale <= most:
            wanted = scale * self.scene.extent / _COARSE_PIXELS
            pitch = min(PITCHES[:-1], key=lambda pitch: abs(np.log(pitch / wanted)))
            step = self._step(scale, pitch)
            angles = np.linspace(0, np.pi, round(np.pi / step), endpoint=False)
            found.setdefault(pitch, []).extend(self.sweep(pitch, scale, angles))
            scale *= 1 + step
        return self.narrow(found, 40)

    def near(
        self, poses: Iterable[tuple[float, float]], scales: float, angles: float, peaks: int = 1
    ) -> list[Placement]:
        """The best within these distances of the poses' log scales and angles."""
        pitch = PITCHES[-2]
        found: list[Placement] = []
        for scale, angle in poses:
            step = self._step(scale, pitch)
            zooms, turns = (
                step * np.arange(-round(reach / step), round(reach / step) + 1)
                for reach in (scales, angles)
            )
            for factor in np.exp(zooms):
                found += self.sweep(pitch, scale * factor, angle + turns, peaks)
        return self.narrow({pitch: found}, 40 if peaks == 1 else 60)

    def _step(self, scale: float, pitch: float) -> float:
        """Of angle and of log scale: half of it moves a typical point by under a pixel."""
        return min(0.1, 5.5 * pitch / min(scale * self.scene.extent, SOLE_UNITS))

    def sweep(
        self, pitch: float, scale: float, angles: Iterable[float], peaks: int = 1
    ) -> Iterator[Placement]:
        """The best shifts at each angle, and at its half turn and two mirror images."""
        source, target = self.scene.texture(scale / pitch), self.impression.texture(pitch)
        from_source = np.linalg.inv(source.to_pixels)
        centred = geometry.zoom(scale / pitch) @ geometry.shift(*-self.scene.centre)
        sole = np.array(target.values.shape[::-1])
        power = float(np.mean(source.values**2)) * source.values.size
        area = cv2.contourArea(self.scene.corners.astype(np.float32)) * (scale / pitch) ** 2
        back = [
            geometry.zoom(pitch) @ geometry.shift(*sole / 2) @ geometry.zoom(*flip)
            for flip in _FLIPS
        ]
        for angle in angles:
            pose = geometry.turn(angle) @ centred
            span = 2 * abs(self.scene.corners @ pose[:2, :2].T + pose[:2, 2]).max(axis=0)
            # The correlation wraps round, which harms only placements that hang far over an edge.
            needed = np.maximum(span, sole) + 0.25 * np.minimum(span, sole)
            width, height = (16 * cv2.getOptimalDFTSize(int(side / 16) + 1) for side in needed)
            onto = geometry.shift(width / 2, height / 2) @ pose @ from_source
            spectrum = cv2.dft(geometry.warp(source.values, onto, (height, width)))
            overlap = min(area, 0.8 * float(np.prod(np.minimum(span, sole))))
            spread = width * height * np.sqrt(power * overlap / max(area, 1) + 1)
            for flipped, undo in zip(self._flipped(pitch, height, width), back, strict=True):
                product = cv2.mulSpectrums(flipped, spectrum, 0, conjB=True)
                surface = cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT)
                for _ in range(peaks):
                    low, high, at_low, at_high = cv2.minMaxLoc(surface)
                    sign, (x, y) = (1, at_high) if high > -low else (-1, at_low)
                    surface[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = 0
                    x -= width * (2 * x > width)
                    y -= height * (2 * y > height)
                    matrix = undo @ geometry.shift(x, y) @ pose
                    yield Placement(matrix, sign, max(high, -low) / spread)

    def _flipped(self, pitch: float, height: int, width: int) -> list[np.ndarray]:
        if (pitch, height, width) not in self._spectra:
            if len(self._spectra) > 40:
                self._spectra.clear()
            values = self.impression.texture(pitch).values
            middle = geometry.shift(-values.shape[1] / 2, -values.shape[0] / 2)
            centre = geometry.shift(width / 2, height / 2)
            self._spectra[pitch, height, width] = [
                cv2.dft(
                    geometry.warp(values, centre @ geometry.zoom(*flip) @ middle, (height, width))
                )
                for flip in _FLIPS
            ]
        return self._spectra[pitch, height, width]

    def narrow(self, found: dict[float, list[Placement]], most: int) -> list[Placement]:
        """Refine the best of each pitch there, and then at each finer one."""
        kept: list[Placement] = []
        for pitch in PITCHES:
            starts = self.shortlist(kept, most if pitch > FINE else most // 3)
            starts += self.distinct(found.get(pitch, []), most)
            freedom = AFFINE if pitch == FINE else SIMILARITY
            kept = [self._with_coarse(self.refiner(pitch).refine(s, freedom)) for s in starts]
        return self.shortlist([self._discounted(placement) for placement in kept], most)

    def _with_coarse(self, placement: Placement) -> Placement:
        refiner = self.refiner(PITCHES[1])
        laid = refiner.laid(placement.matrix, refiner.source(placement.matrix))
        return replace(placement, coarse_score=placement.sign * refiner.score(laid))

    def _discounted(self, placement: Placement) -> Placement:
        """Of two that agree equally, prefer the one that leaves less hanging off the sole."""
        matrix, sole = placement.matrix, self.impression.texture(FINE).values != 0
        rim = geometry.project(matrix, self.scene.corners).astype(np.float32) / FINE
        covered = np.zeros(sole.shape, np.uint8)
        cv2.fillConvexPoly(covered, rim.astype(np.int32), 1)
        share = np.sum(sole & (covered > 0)) / max(1, min(cv2.contourArea(rim), sole.sum()))
        factor = float(np.clip(share, 0.3, 1)) ** 0.25
        return Placement(
            matrix, placement.sign, factor * placement.score, factor * placement.coarse_score
        )

    def shortlist(self, placements: list[Placement], most: int) -> list[Placement]:
        """The best by score, and a few more by merit."""
        both = self.distinct(placements, most) + self.distinct(placements, most // 4, "merit")
        return self.distinct(both, len(both))

    def distinct(
        self, placements: Iterable[Placement], most: int, by: str = "score"
    ) -> list[Placement]:
        """The best few, no two of which are one placement."""
        kept: list[Placement] = []
        width, height = self.impression.size
        for placement in sorted(placements, key=attrgetter(by), reverse=True):
            if len(kept) == most:
                break
            # Compare where the two overlap, for a wide scene's corners say nothing of the sole.
            rim = geometry.project(placement.matrix, self.scene.corners)
            (left, top), (right, bottom) = np.clip([rim.min(0), rim.max(0)], 0, (width, height))
            probes = np.array([[3, 1, 3, 1], [1, 3, 3, 1]]) / 4
            points = np.array(
                [left + probes[0] * (right - left), top + probes[1] * (bottom - top), np.ones(4)]
            )
            if kept:
                others = np.array([other.matrix for other in kept])
                moved = others @ np.linalg.solve(placement.matrix, points)
                apart = ((moved[:, :2] / moved[:, 2:] - points[:2]) ** 2).sum(axis=1).mean(axis=1)
                if apart.min() < _SAME_PLACE**2:
                    continue
            kept.append(placement)
        return kept


def pose_of(matrix: Floats, centre: Floats) -> tuple[float, float]:
    """A placement's scale, and the angle at which ``Search.sweep`` meets it."""
    scale, angle, mirrored = geometry.pose_at(matrix, centre)
    return scale, -angle if mirrored else angle
