"""Separates air from everything else, plane by plane.

Air is what lies at the noise floor and is connected to the edge of its plane. Dark voxels that tissue
encloses are kept, and so is faint tissue where most of a neighbourhood lies above the floor.

Arguments: the image; (width, height, the level above most noise, the level above nearly all noise); the
mask; work bytes for one plane; work indices for one plane.
"""

from typing import Any

import numpy as np

from qmrifit.engine.jit import Array, argument, inline, jit

_DARK, _AIR = 0, 2


@inline
def _classify(
    image: Array, width: int, height: int, faint: float, clear: float, above: Array, mask: Array
) -> None:
    bright = np.float32(2.0 * clear)
    for i in range(image.size):
        above[i] = image[i] > faint
        mask[i] = image[i] > bright
    for j in range(height):
        row = above[j * width :]
        before = above[(j - 1) * width :] if j > 0 else row
        after = above[(j + 1) * width :] if j + 1 < height else row
        values, kept = image[j * width + 1 :], mask[j * width + 1 :]
        for i in range(width - 2):
            count = np.uint8(0)
            for shift in range(3):
                count = np.uint8(count + before[i + shift] + row[i + shift] + after[i + shift])
            kept[i] |= ((values[i] > clear) & (count >= 4)) | ((count >= 7) & (faint > 0.0))
    for j in range(height):
        for i in (j * width, (j + 1) * width - 1):
            mask[i] |= image[i] > clear


@inline
def _flood(mask: Array, width: int, height: int, stack: Array) -> None:
    """Mark the dark voxels that reach the edge, a run of a row at a time."""
    top = 0
    for j in range(height):
        whole_row = j == 0 or j == height - 1
        for i in range(width if whole_row else 2):
            stack[top] = j * width + (i if whole_row else i * (width - 1))
            top += 1
    while top:
        top -= 1
        left = right = stack[top]
        if mask[left] != _DARK:
            continue
        start = left - left % width
        while left > start and mask[left - 1] == _DARK:
            left -= 1
        while right < start + width and mask[right] == _DARK:
            mask[right] = _AIR
            right += 1
        for i in range(left, right):
            mask[i] = _AIR
        for shift in (-width, width):
            if 0 <= start + shift < mask.size:
                run, in_run = mask[left + shift : right + shift], False
                for i in range(run.size):
                    if run[i] == _DARK and not in_run:
                        stack[top] = left + shift + i
                        top += 1
                    in_run = run[i] == _DARK


@jit
def entry(arguments: Any) -> None:
    image, settings = argument(arguments, 0, np.float32), argument(arguments, 1, np.float64)
    mask, above, stack = (
        argument(arguments, 2, np.uint8),
        argument(arguments, 3, np.uint8),
        argument(arguments, 4, np.int64),
    )
    width, height = int(settings[0]), int(settings[1])
    faint, clear, size = np.float32(settings[2]), np.float32(settings[3]), width * height
    for number in range(image.size // size):
        start = number * size
        plane = mask[start : start + size]
        _classify(image[start : start + size], width, height, float(faint), float(clear), above, plane)
        _flood(plane, width, height, stack)
        for i in range(size):
            plane[i] = plane[i] != _AIR
