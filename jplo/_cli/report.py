"""What `jplo solve` says about an answer."""

import json
import math
from typing import Any

import numpy as np

from jplo._cli.inputs import Stored
from jplo._foundations.solution import Solution, Status
from jplo._sweeps.summary import aligned

_MOST_SHOWN = 20


def summarise(solution: Solution, message: str, hint: str | None) -> dict[str, Any]:
    """One answer in plain values, as `--json` prints it."""
    x, status = np.asarray(solution.x), Status(int(solution.status))

    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "status": status.name,
        "success": bool(solution.success),
        "message": message,
        "hint": hint,
        "k": int(solution.k),
        "support": sorted(np.argsort(-abs(x), stable=True)[: int(solution.k)].tolist()),
        "expected_error": number(solution.expected_error),
        "residual": number(solution.residual),
        "noise": number(solution.noise),
        "background": number(solution.background),
        "iterations": int(solution.iterations),
        "x_real": [number(value) for value in x.real],
        "x_imag": [number(value) for value in x.imag],
    }


def as_json(summaries: list[dict[str, Any]], is_batch: bool, stored: Stored) -> str:
    """One object, or a list of them for a batch."""
    fields = "file", "name", "shape", "passed_over", "doubts"
    read = {role: {n: getattr(reading, n) for n in fields} for role, reading in stored.items()}
    objects = [summary | {"read": read} for summary in summaries]
    return json.dumps(objects if is_batch else objects[0], allow_nan=False)


def _support(summary: dict[str, Any]) -> str:
    support = summary["support"]
    return " ".join(map(str, support[:_MOST_SHOWN])) + " …" * (len(support) > _MOST_SHOWN)


def as_text(summaries: list[dict[str, Any]], is_batch: bool, stored: Stored) -> str:
    """A few lines for one answer, or a table for a batch."""

    def short(value: float | None) -> str:
        return "-" if value is None else f"{value:.3g}"

    if is_batch:
        numbers = "residual", "noise", "expected_error"
        rows: list[list[Any]] = [["problem", "status", "k", *numbers, "support"]]
        for index, s in enumerate(summaries):
            rows.append([index, s["status"], s["k"], *(short(s[n]) for n in numbers), _support(s)])
        lines = [aligned(rows), *dict.fromkeys(f"{s['status']}: {s['message']}" for s in summaries)]
    else:
        (s,) = summaries
        lines = [
            f"status      {s['status']}. {s['message']}",
            f"k           {s['k']}",
            f"support     {_support(s)} (counted from 0)",
            f"residual    {short(s['residual'])}",
            f"noise       {short(s['noise'])}",
            f"error       {short(s['expected_error'])} (expected, relative to x)",
        ]
        lines += [f"background  {short(s['background'])}"] if s["background"] else []
    lines += [f"read        {role}: {reading}" for role, reading in stored.items()]
    return "\n".join(lines + [f"hint        {s['hint']}" for s in summaries if s["hint"]])
