"""A measured rigid motion, and whether it can be believed."""

from dataclasses import replace

import numpy as np

from qmrifit.frozen import frozen_unique

UNLIKE = "the images have too little in common"
# Still scans of unlike contrast reach 0.07 in simulation, and 0.15 if they match poorly.
_CLEAR_GAIN, _CLEAR_POOR_GAIN = 0.08, 0.2
# A ratio of mutual informations that noise does not reach.
CLEARLY = 1.03
_LEAST_AGREEMENT, _GOOD_AGREEMENT, _LIKE_CONTRAST = 0.35, 0.7, 0.9
# More than a head can move in a coil.
_MOST_DEGREES, _MOST_SHIFT_MM = 20.0, 40.0


@frozen_unique
class Motion:
    # Takes a world point of the reference to where it lies in the other image.
    matrix: np.ndarray
    # Points all over the object, a row each.
    points: np.ndarray
    # The median r² of the patches, and the standard error in mm of the worst-placed point.
    agreement: float
    error: float
    # How much better the unblurred images match than at rest.
    gain: float
    # The mutual information of the images' intensities, over that at rest.
    information: float
    # Whether it is SimpleITK's search alone, which the patches could not refine.
    rough: bool = False

    @property
    def displacements(self) -> np.ndarray:
        return moved(self.matrix, self.points) - self.points

    @property
    def largest(self) -> float:
        """In mm, at the object's edge."""
        return float(np.linalg.norm(self.displacements, axis=1).max())

    @property
    def shift(self) -> float:
        """In mm, at the object's centre."""
        return float(np.linalg.norm(self.displacements.mean(axis=0)))

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.matrix[:3, :3]) - 1) / 2, -1, 1))))

    @property
    def evident(self) -> bool:
        """Whether the images show that there was any motion."""
        if self.information < 1 / CLEARLY:
            return False
        if self.poor:
            surer = self.gain > 0 and self.information > CLEARLY and self.largest > 15 * self.error
            return surer or (self.gain > _CLEAR_POOR_GAIN and self.largest > 2 * self.error)
        # Sharp edges favour rest, where they share their aliasing, so either measure may show the motion.
        better = self.gain > 0 or self.information > CLEARLY
        return better and self.largest > (2 if self.gain > _CLEAR_GAIN else 10) * self.error

    def is_sure(self, voxels: float) -> bool:
        """Whether it is evident, and at this size in voxels cannot come from a difference of contrast.

        Where thin layers differ in contrast, still images match best up to 0.8 voxels and 10 errors apart.
        """
        return self.evident and (
            voxels > 1 or self.agreement > _LIKE_CONTRAST or self.largest > 15 * self.error
        )

    @property
    def poor(self) -> bool:
        """Whether many edges have no partner, as where a tissue is nulled. They drag a match."""
        return self.agreement < _GOOD_AGREEMENT

    @property
    def flaw(self) -> str:
        """Why it cannot be believed, or nothing."""
        if not self.agreement > _LEAST_AGREEMENT:
            return UNLIKE
        if self.degrees > _MOST_DEGREES or self.shift > _MOST_SHIFT_MM:
            return f"the best match, {self.shift:.0f} mm and {self.degrees:.0f}° away, is implausible"
        return ""

    def inverse(self) -> "Motion":
        return replace(self, matrix=np.linalg.inv(self.matrix), points=moved(self.matrix, self.points))

    def gap(self, other: "Motion") -> float:
        """The most, in mm, by which two motions differ."""
        return replace(self, matrix=np.linalg.inv(other.matrix) @ self.matrix).largest

    def voxels(self, affine: np.ndarray) -> float:
        """The largest displacement, in the voxels of a grid."""
        return float(np.linalg.norm(self.displacements @ np.linalg.inv(affine[:3, :3]).T, axis=1).max())


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    # Throughout registration einsum stands in for BLAS, whose sums depend on its number of threads.
    return np.einsum("ij,...j->...i", matrix[:3, :3], points) + matrix[:3, 3]


def rigid(twist: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A shift, and a rotation vector about `centre`, as a matrix."""
    cross, angle = np.cross(np.eye(3), twist[3:]), np.linalg.norm(twist[3:]) / np.pi
    matrix = np.eye(4)
    matrix[:3, :3] += np.sinc(angle) * cross + 0.5 * np.sinc(angle / 2) ** 2 * cross @ cross
    matrix[:3, 3] = twist[:3] + centre - matrix[:3, :3] @ centre
    return matrix
