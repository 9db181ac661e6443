"""Lists and ranges on the command line: 5, 2,4,8 and 5:200:5."""

import argparse
import contextlib
import math
from typing import Any

from jplo._sweeps.axes import MOST_POINTS


def _expand(part: str) -> list[float]:
    try:
        numbers = [math.inf if text.strip() == "none" else float(text) for text in part.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) == 1 and not math.isnan(numbers[0]):
        return numbers
    if len(numbers) not in (2, 3) or not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(
            f"{part!r} is neither a number nor a range first:last:step"
        )
    first, last, step = (*numbers, 1.0)[:3]
    if step <= 0:
        raise argparse.ArgumentTypeError(f"the step of {part!r} must be positive")
    # In MATLAB's order, first:step:last, such a range would hold its first value alone.
    if len(numbers) == 3 and step > last > 0 and first + step > last:
        raise argparse.ArgumentTypeError(
            f"the step of {part!r} is larger than its end. A range is first:last:step, so you may "
            f"mean {first:g}:{step:g}:{last:g}"
        )
    if last < first:
        raise argparse.ArgumentTypeError(f"the range {part!r} is empty: it is first:last:step")
    if (steps := (last - first) / step + 1e-9) >= MOST_POINTS:
        raise argparse.ArgumentTypeError(
            f"the range {part!r} has {steps + 1:,.0f} values; the most is {MOST_POINTS:,}"
        )
    digits = max(9, 6 - int(math.log10(step)))
    return [round(first + index * step, digits) for index in range(int(steps) + 1)]


def number_list(text: str) -> list[float]:
    """The distinct values, rising. A range includes its end."""
    return sorted({value for part in text.split(",") for value in _expand(part)})


def count_list(text: str) -> list[int]:
    """`number_list`, for whole numbers from 1."""
    values = number_list(text)
    for value in values:
        if not (1 <= value < 2**31 and value.is_integer()):
            raise argparse.ArgumentTypeError(f"{value:g} in {text!r} is not a whole number from 1")
    return [int(value) for value in values]


def _value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    for kind in int, float:
        with contextlib.suppress(ValueError):
            return kind(text)
    return words.get(text.lower(), text)


def named_values(text: str) -> tuple[str, list[Any]]:
    """NAME=LIST, in its order. It may also hold true, false, none and words."""
    name, _, parts = (part.strip() for part in text.partition("="))
    if not name or not parts:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    values: list[Any] = []
    for part in map(str.strip, parts.split(",")):
        is_whole = all(isinstance(_value(one), int) for one in part.split(":"))
        values += map(int if is_whole else float, _expand(part)) if ":" in part else [_value(part)]
    return name, values
