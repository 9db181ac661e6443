"""What NetCDF, NeXus and CXI say about the numbers in an HDF5 dataset."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jplo._files.variable import Variable

_BAD_IN_NEXUS = 0xFFFF
_BAD_IN_CXI = 0x7FF
"""The bits of a mask that reject a pixel. Higher ones only describe it, as in "has signal"."""
_AUXILIARY = re.compile(r"(.*_)?(scaling_factor|offset|errors?)|(pixel_)?mask(_\d+)?|image_key")
_NETCDF_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.9692099683868690e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
"""What NetCDF leaves where nothing was written, if a variable names no other. Bytes have none."""


def text_of(value: Any) -> str:
    """An attribute or a small dataset that holds a word, however it was stored."""
    value = np.ravel(value[()] if hasattr(value, "attrs") else value)[:1].tolist() or [""]
    return value[0].decode(errors="replace") if isinstance(value[0], bytes) else str(value[0])


class Place(NamedTuple):
    """One of the links to a dataset. Its group may describe it."""

    group: Any
    name: str

    @property
    def kind(self) -> str:
        """The group's NeXus class, or "CXI"."""
        is_cxi = "cxi_version" in self.group.file or self.group.file.filename.endswith(".cxi")
        if is_cxi and re.search(r"/(data|detector|image)_\d+$", self.group.name):
            return "CXI"
        return _class_of(self.group)

    def beside(self, *names: str) -> Any:
        """The first dataset of these names in the group, if any."""
        found = (self.group.get(name) for name in names)
        return next((node for node in found if hasattr(node, "shape")), None)

    @property
    def is_signal(self) -> bool:
        """Whether the group names it as the measurement."""
        if self.kind in ("CXI", "NXdetector"):
            return self.name == "data"
        if "signal" in self.group.attrs:
            return text_of(self.group.attrs["signal"]) == self.name
        return self.kind == "NXdata" and text_of(self.beside(self.name).attrs.get("signal")) == "1"

    @property
    def is_auxiliary(self) -> bool:
        """Whether it only describes the measurement, as an axis, a mask or its errors do."""
        axes = [text_of(axis) for axis in np.ravel(self.group.attrs.get("axes", []))]
        is_described = self.kind in ("CXI", "NXdata", "NXdetector") and not self.is_signal
        return is_described and (self.name in axes or bool(_AUXILIARY.fullmatch(self.name)))

    @property
    def bad_bits(self) -> int:
        """If it is a mask, the bits that reject a pixel. Otherwise 0."""
        if (node := self.beside(self.name)) is None or node.dtype.kind not in "biu":
            return 0
        if re.fullmatch(r"pixel_mask(_\d+)?", self.name):
            return _BAD_IN_NEXUS
        return _BAD_IN_CXI if self.kind == "CXI" and self.name == "mask" else 0

    def flagged(self) -> np.ndarray:
        """Of a mask, which pixels it rejects."""
        return np.asarray(self.beside(self.name)[()]).astype(np.int64) & self.bad_bits != 0

    def linear_map(self) -> tuple[Any, Any]:
        """The datasets of NeXus for (stored + offset)·scaling_factor. Either may be None."""
        if self.kind != "NXdata":
            return None, None
        offset, factor = (
            self.beside(f"{self.name}_{field}", *[field] * self.is_signal)
            for field in ("offset", "scaling_factor")
        )
        return offset, factor


def _with_detector(dataset: Any, places: list[Place]) -> list[Place]:
    """For NeXus data that no detector links to, also the place that they would have in one.

    That is the detector of their group's name, or else the entry's only one that could be theirs.
    """
    own = next((p.group for p in places if p.kind == "NXdata" and p.is_signal), None)
    if own is None or any(place.kind == "NXdetector" for place in places):
        return places
    near = [own.parent, *(g for g in own.parent.values() if _class_of(g) == "NXinstrument")]
    found = (Place(g, "data") for one in near for g in one.values() if _class_of(g) == "NXdetector")
    fitting = [p for p in found if (p.beside("data") or dataset).shape == dataset.shape]
    named = [p for p in fitting if p.group.name.endswith("/" + own.name.rpartition("/")[2])]
    return places + (named or fitting)


def _class_of(node: Any) -> str:
    return text_of(getattr(node, "attrs", {}).get("NX_class", ""))


def _measured_frames(frames: Variable, places: list[Place]) -> Variable:
    """Those with a NeXus `image_key` of 0. The others are flat (1), dark (2) or invalid (3)."""
    keys = next(filter(None, (p.beside("image_key") for p in places if p.is_signal)), None)
    if (stored := frames.load) is None or keys is None or keys.shape != frames.shape[:1]:
        return frames
    count = (is_measured := keys[()] == 0).sum().item()
    doubt = f"image_key marks {len(keys) - count} frames as dark, flat or invalid. They were left "
    return frames._replace(
        shape=(count, *frames.shape[1:]),
        load=lambda: stored()[is_measured],
        doubts=frames.doubts + (doubt + "out, and correct nothing.",) * (count < len(keys)),
    )


def _limits(dataset: Any, places: list[Place]) -> tuple[Any, Any]:
    """Of the valid values, as they are stored. Either may be None."""
    low, high = np.ravel(dataset.attrs.get("valid_range", [None, None]))
    low, high = dataset.attrs.get("valid_min", low), dataset.attrs.get("valid_max", high)
    for place in (p for p in places if p.kind == "NXdetector" and p.is_signal):
        under, over = place.beside("underload_value"), place.beside("saturation_value")
        low, high = low if under is None else under[()], high if over is None else over[()]
    return low, high


def _masks(dataset: Any, places: list[Place]) -> Iterator[Place]:
    """Those that lie beside it, for one frame or for each."""
    for place in (p for p in places if p.is_signal):
        for other in (Place(place.group, name) for name in place.group):
            if other.bad_bits and (shape := other.beside(other.name).shape):
                yield from [other] * (shape == dataset.shape[-len(shape) :])


def _doubts(places: list[Place]) -> Iterator[str]:
    for place in (p for p in places if p.is_signal and p.kind in ("CXI", "NXdetector")):
        for name in "data_dark", "data_white", "flatfield":
            applied = place.beside(f"{name}_applied")
            if place.beside(name) is not None and not (applied is not None and applied[()]):
                yield f"{name} lies beside {place.name}, which was not corrected for it."


def _measured(dataset: Any, places: list[Place]) -> str | None:
    kinds = [p.beside("data_type") for p in places if p.kind == "CXI" and p.is_signal]
    if any("amplitude" in text_of(kind) for kind in kinds if kind is not None):
        return "amplitude"
    return "db" if text_of(dataset.attrs.get("units", "")) in ("dB", "dBm") else None


def as_described(plain: Variable, dataset: Any, places: list[Place]) -> Variable:
    """The measured frames, with their scale applied, and NaN wherever the file rejects a value."""
    if len(wider := _with_detector(dataset, places)) > len(places) + 1:
        doubt = (
            "several detectors may be the signal's, so no pixel_mask or saturation_value counts."
        )
        plain, wider = plain._replace(doubts=(doubt,)), places
    return _measured_frames(_as_valued(plain, dataset, wider), wider)


def _as_valued(plain: Variable, dataset: Any, places: list[Place]) -> Variable:
    mask = next((place for place in places if place.bad_bits), None)
    plain = plain._replace(
        is_signal=any(place.is_signal for place in places),
        is_auxiliary=any(place.is_auxiliary for place in places),
        load_as_weights=None if mask is None else lambda: ~mask.flagged(),
        measured=_measured(dataset, places),
        doubts=(*plain.doubts, *_doubts(places)),
    )
    if dataset.dtype.kind not in "iufc":
        return plain
    attributes, masks = dataset.attrs, list(_masks(dataset, places))
    maps = [pair for place in places if (pair := place.linear_map()) != (None, None)]
    fills = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in attributes
    if is_netcdf and "_FillValue" not in attributes and dataset.dtype.str[1:] in _NETCDF_FILLS:
        fills.append(dataset.dtype.type(_NETCDF_FILLS[dataset.dtype.str[1:]]))
    low, high = _limits(dataset, places)
    is_unsigned = text_of(attributes.get("_Unsigned", "")).lower() == "true"
    is_scaled = bool(maps) or "scale_factor" in attributes or "add_offset" in attributes
    rejects = bool(masks or fills) or low is not None or high is not None
    if not (is_scaled or rejects or is_unsigned):
        return plain

    def as_meant(stored: Any) -> np.ndarray:
        stored = np.asarray(stored)
        is_wrapped = is_unsigned and stored.dtype.kind == "i"
        return stored.astype(stored.dtype.str.replace("i", "u")) if is_wrapped else stored

    def load() -> np.ndarray:
        stored = as_meant(dataset[()])
        values = stored.astype(stored.dtype if stored.dtype.kind in "fc" else float)
        for is_bad in (
            *(np.isin(stored, as_meant(fill)) for fill in fills),
            *(place.flagged() for place in masks),
            False if low is None else stored < as_meant(low),
            False if high is None else stored > as_meant(high),
        ):
            np.copyto(values, np.nan, where=is_bad)
        values *= np.ravel(attributes.get("scale_factor", 1))[0]
        values += np.ravel(attributes.get("add_offset", 0))[0]
        for offset, factor in maps[:1]:
            values += 0 if offset is None else np.squeeze(offset[()])
            values *= 1 if factor is None else np.squeeze(factor[()])
        return values

    notes = ["scaled"] * is_scaled + [f"masked by {place.name}" for place in masks]
    return plain._replace(
        load=load,
        peak_bytes=dataset.size * (dataset.dtype.itemsize + 12),
        notes=tuple(dict.fromkeys(notes)),
        marks_gaps=rejects,
    )
