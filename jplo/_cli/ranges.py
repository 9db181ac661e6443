"""Lists and ranges on the command line: 5, 2,4,8 and 5:200:5."""

import argparse
import math

_LONGEST = 100_000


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
    count = math.floor((last - first) / step + 1e-9) + 1
    if count > _LONGEST:
        raise argparse.ArgumentTypeError(
            f"the range {part!r} has {count:,} values; the most is {_LONGEST:,}"
        )
    return [round(first + index * step, 9) for index in range(count)]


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
