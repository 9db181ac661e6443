"""What the picture formats share: stacks, colour and orientation."""

import warnings

import numpy as np

from jplo._files.variable import Variable

ORIENTATION = 274
"""The tag, in TIFF and in Exif."""


def are_alike(frames: list[Variable]) -> bool:
    """Whether several frames can form a stack."""
    return len(frames) > 1 and len(set(map(str, frames))) == 1 and frames[0].load is not None


def stacked(frames: list[Variable]) -> Variable:
    """Frames of one shape, along a new first axis."""
    return frames[0]._replace(
        shape=(len(frames), *frames[0].shape),
        load=lambda: np.stack([frame.load() for frame in frames if frame.load]),
        peak_bytes=2 * sum(frame.peak_bytes for frame in frames),
    )


def grey(colours: np.ndarray) -> np.ndarray:
    """The sum of red, green and blue on the last axis, unless they only repeat one grey."""
    channels = colours[..., :3]
    if (channels == channels[..., :1]).all():
        return channels[..., 0]
    warnings.warn("The picture is in colour. Its three channels were added.", stacklevel=2)
    return channels.sum(-1)


def upright(frames: Variable, orientation: int, rows: int = -2) -> Variable:
    """The frames as a viewer shows them. Their columns lie along the axis after `rows`."""
    if (stored := frames.load) is None or orientation not in range(2, 9):
        return frames
    order, columns = list(range(len(frames.shape))), rows + 1
    if orientation > 4:
        order[rows], order[columns] = order[columns], order[rows]
    flips = (rows,) * (orientation in (3, 4, 7, 8)) + (columns,) * (orientation in (2, 3, 6, 7))
    return frames._replace(
        shape=tuple(frames.shape[axis] for axis in order),
        load=lambda: np.flip(stored().transpose(order), flips),
        notes=(*frames.notes, "turned by its orientation tag"),
    )
