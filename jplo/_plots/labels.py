"""Which words go into a legend, and which into a title."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from jplo._foundations.pytree import T
from jplo._sweeps.axes import GRID, VARIED, points_of, values_of
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import KEYWORD, SweepResult, revisions_in
from jplo._sweeps.summary import setting

Several: TypeAlias = T | Iterable[T] | Mapping[Any, T | Iterable[T]]

Keyed: TypeAlias = Sequence[tuple[str | None, SweepResult]]

AXES = {
    "m": "measurements m",
    "k": "nonzeros k",
    "snr_db": "measurement SNR (dB)",
    "d": "length d",
    "m/d": "measurements per entry m/d",
    "outliers": "share of outliers",
}
ACCURACY = "reconstruction SNR (dB)"
_ENSEMBLES = {
    "Gaussian": "Gaussian A",
    "RandomMasks": "coded diffraction",
    "PartialFourier": "partial Fourier",
    "RandomRows": "rows of a matrix",
    "_padded_transform": "Fourier",
}
_USUAL = {
    "Gaussian A",
    "gaussian nonzeros",
    "gaussian noise",
    "no outliers",
    "k given",
    "noise given",
}
"""A title leaves these out."""


def success_label(tolerance: float) -> str:
    """Of an axis."""
    return f"success rate (error < {tolerance:g})"


def with_keys(given: Several[T], kind: type[T]) -> list[tuple[str | None, T]]:
    """Each of the things to plot, after its key in a dictionary, if it has one."""

    def each(value: Any) -> list[Any]:
        return (
            list(value) if isinstance(value, Iterable) and not isinstance(value, kind) else [value]
        )

    groups = given.items() if isinstance(given, Mapping) else [(None, given)]
    found = [
        (key if key is None else str(key), one) for key, group in groups for one in each(group)
    ]
    if not found:
        raise ValueError(f"There are no {'boundaries' if kind is Boundary else 'results'} to plot.")
    for _, one in found:
        if not isinstance(one, kind):
            raise TypeError(f"This plot takes a jplo.{kind.__name__}, not a {type(one).__name__}.")
    return found


def name_of(result: SweepResult, key: str | None = None) -> str:
    """Its key or label, which admits to trials of several revisions."""
    revisions = ", ".join(map(str, mixed)) if len(mixed := revisions_in(result)) > 1 else ""
    return (result.method if key is None else key) + f" (revisions {revisions})" * bool(revisions)


def _kind_of(described: Any) -> str:
    """The name in a setting, which for a sampler is that of its function."""
    if isinstance(described, str):
        return described
    return _kind_of(described.get("function", described["type"])).split(".")[-1]


def at_each_point(result: SweepResult) -> list[SweepResult]:
    """The result at each combination of its further axes, the last changing fastest."""
    over = {name: values_of(result.axes[name], name) for name in result.over}
    return [result.sel(**point) for point in points_of(over)]


def values_in(result: SweepResult, name: str) -> list[Any]:
    """Those of an axis, or the one of an option or a setting. An unknown name has none."""
    if name in result.axes:
        return values_of(result.axes[name], name)
    known = (result.settings or {}) | (result.options or {}) | (result.selected or {})
    known |= {"d": result.d}
    return [known[name]] if name in known and not isinstance(known[name], dict) else []


def check_axis(name: Any, results: Iterable[SweepResult], *more: str) -> None:
    """Refuse a name along which nothing can be drawn."""
    if name not in more and not any(values_in(result, name) for result in results):
        names = dict.fromkeys([*GRID, "d", *(n for one in results for n in one.over), *more])
        raise ValueError(f"Unknown axis {name!r}. Choose from {', '.join(names)}.")


def conditions_of(result: SweepResult) -> dict[str, str]:
    """What all its trials share, in words."""
    known = (result.settings or {}) | {"d": result.d or VARIED} | (result.selected or {})
    wordings: dict[str, Any] = {
        "ensemble": lambda one: _ENSEMBLES.get(_kind_of(one), f"A from {_kind_of(one)}"),
        "signal": lambda signal: f"{_kind_of(signal)} nonzeros",
        "noise": lambda noise: f"{noise} noise",
        "outliers": lambda share: f"{100 * share:g}% outliers" if share else "no outliers",
        "tell_k": lambda is_told: "k given" if is_told else "k unknown",
        "tell_noise": lambda is_told: "noise given" if is_told else "noise unknown",
        "problem": lambda function: f"trials from {_kind_of(function)}",
    }
    found = {"field": result.field}
    for name in "d", *wordings, *(result.selected or ()):
        if known.get(name, VARIED) != VARIED:
            is_usual = name in wordings and KEYWORD + name not in known
            found[name] = wordings[name](known[name]) if is_usual else setting(name, known[name])
    return found


def _leaves(described: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value within a described option, after the way to it."""
    if not isinstance(described, dict):
        yield path, described
    elif "sha256" in described:
        yield path, f"array {described['sha256'][:4]}"
    else:
        for name, part in described.items():
            yield from _leaves(part, f"{path}.{name}".lstrip("."))


def conditions_among(keyed: Keyed) -> list[dict[str, str]]:
    """Each result's, with the options in which it differs from others of its name."""
    options = [dict(_leaves(result.options or {})) for _, result in keyed]
    seen: dict[Any, set[Any]] = defaultdict(set)
    for (key, result), own in zip(keyed, options, strict=True):
        for path, value in own.items():
            seen[key, result.method, path].add(value)
    return [
        conditions_of(result)
        | {
            path: setting(path.partition(".")[0], value)
            for path, value in own.items()
            if len(seen[key, result.method, path]) > 1
        }
        for (key, result), own in zip(keyed, options, strict=True)
    ]


def shared_and_own(conditions: Sequence[dict[str, str]]) -> tuple[list[str], list[list[str]]]:
    """The words for a title; and for each of the conditions, those in which they differ."""
    words: dict[str, set[str]] = defaultdict(set)
    for name, word in (item for one in conditions for item in one.items()):
        words[name].add(word)
    is_shared = {name: all(name in one for one in conditions) for name in words}
    shared = [min(w) for name, w in words.items() if len(w) == 1 and is_shared[name]]
    own = [
        [
            w
            for name, w in one.items()
            if len(words[name]) > 1 or not (is_shared[name] or w in _USUAL)
        ]
        for one in conditions
    ]
    return [word for word in shared if word not in _USUAL], own


def names_of(keyed: Keyed, own: Sequence[list[str]]) -> list[str]:
    """Each result's name with its `own` words. A key needs none, unless its results differ."""
    pairs, under_key = list(zip(keyed, own, strict=True)), defaultdict(set)
    for (key, _), words in pairs:
        under_key[key].add(tuple(words))
    return [
        ", ".join([name_of(result, key), *words * (key is None or len(under_key[key]) > 1)])
        for (key, result), words in pairs
    ]


def distinct(labels: Sequence[str]) -> list[str]:
    """The labels, with a number on any that would stand twice."""
    counts, seen = Counter(labels), Counter[str]()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(f"{label} ({seen[label]})" if counts[label] > 1 else label)
    return numbered
