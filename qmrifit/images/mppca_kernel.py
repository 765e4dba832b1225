"""MP-PCA: keeps the principal components of a patch that rise above the Marchenko-Pastur law of noise."""

import math

from qmrifit.engine.dialect import Bytes, Doubles, Floats, Integers, declared, inline, jit, part
from qmrifit.engine.kernel import Kernel
from qmrifit.images.eigen_kernel import (
    Eigensystem,
    Numbers,
    Vector,
    add,
    clear,
    decompose,
    eigenvector,
    get,
    inner,
    piece,
    put,
)

# A patch with fewer usable voxels says too little about the noise.
_FEWEST_VOXELS = 12


@declared
class Patches:
    # A slab of each image, one after the other. Real images have an empty `imag`.
    real: Floats
    imag: Floats
    usable: Bytes
    # Each patch's first voxel, and the steps from there to all of its voxels.
    corners: Integers
    offsets: Integers
    # For each voxel, sums over the patches that hold it.
    real_sums: Floats
    imag_sums: Floats
    counts: Floats
    variances: Floats
    ranks: Floats
    # Room for one patch: its usable voxels, a row of their values for each image, and those rows denoised.
    voxels: Integers
    patch: Numbers
    estimate: Numbers
    # Room for its Gram matrix, the order of the eigenvalues, and one component's value in each voxel.
    system: Eigensystem
    order: Integers
    scores: Numbers


@inline
def _gather(source: Floats, voxels: Integers, patch: Doubles, images: int) -> None:
    """Each image's row of the patch is padded with zeros."""
    size, length = source.size // images, patch.size // images
    for image in range(images if source.size else 0):
        values, row = part(source, image * size, size), part(patch, image * length, length)
        for i in range(voxels.size):
            row[i] = values[voxels[i]]
        for i in range(voxels.size, length):
            row[i] = 0.0


@inline
def _scatter(patch: Doubles, voxels: Integers, sums: Floats, images: int) -> None:
    size, length = sums.size // images, patch.size // images
    for image in range(images if sums.size else 0):
        totals, row = part(sums, image * size, size), part(patch, image * length, length)
        for i in range(voxels.size):
            totals[voxels[i]] += row[i]


@inline
def _rank(eigenvalues: Doubles, order: Integers, voxels: int) -> tuple[int, float]:
    """The number of components that are signal, and the variance of the rest. Sets `order`, largest first."""
    images = eigenvalues.size
    for index in range(images):
        place = index
        while place and eigenvalues[order[place - 1]] < eigenvalues[index]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = index
    count = min(images, voxels)
    rank, noise, total = count, 0.0, 0.0
    for kept in range(count - 1, -1, -1):
        total += eigenvalues[order[kept]]
        variance = total / ((images - kept) * (voxels - kept))
        if eigenvalues[order[kept]] - eigenvalues[order[count - 1]] < 4 * variance * math.sqrt(
            images * voxels
        ):
            rank, noise = kept, variance
    return rank, noise


@jit
def _denoise(
    patch: Vector, voxels: int, system: Eigensystem, order: Integers, scores: Vector, estimate: Vector
) -> tuple[int, float]:
    images, length = system.size, scores.real.size
    for column in range(images):
        for row in range(column + 1):
            product = inner(piece(patch, row * length, length), piece(patch, column * length, length))
            put(system.columns, column * images + row, product)
            put(system.columns, row * images + column, product.conjugate())
    decompose(system)
    rank, variance = _rank(system.values, order, voxels)
    clear(estimate)
    for component in range(rank):
        weights = eigenvector(system, order[component])
        clear(scores)
        for image in range(images):
            add(scores, get(weights, image), piece(patch, image * length, length))
        for image in range(images):
            add(piece(estimate, image * length, length), get(weights, image).conjugate(), scores)
    return rank, variance


def _sum_patches(task: Patches) -> None:
    images = task.system.size
    for patch in range(task.corners.size):
        count = 0
        for i in range(task.offsets.size):
            task.voxels[count] = task.corners[patch] + task.offsets[i]
            count += task.usable[task.voxels[count]]
        if count < _FEWEST_VOXELS:
            continue
        voxels = part(task.voxels, 0, count)
        _gather(task.real, voxels, task.patch.real, images)
        _gather(task.imag, voxels, task.patch.imag, images)
        rank, variance = _denoise(task.patch, count, task.system, task.order, task.scores, task.estimate)
        _scatter(task.estimate.real, voxels, task.real_sums, images)
        _scatter(task.estimate.imag, voxels, task.imag_sums, images)
        for i in range(count):
            task.counts[voxels[i]] += 1
            task.variances[voxels[i]] += variance
            task.ranks[voxels[i]] += rank


SUM_PATCHES = Kernel("mppca", _sum_patches)
