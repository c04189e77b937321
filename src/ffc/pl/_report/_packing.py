"""Values of the drawn cells, packed small. `colors.js` unpacks them."""

import zlib
from base64 import b64encode
from typing import Any

import numpy as np
import pandas as pd

from ..._core.runtime.compiling import Array

# A number is one byte, and this one stands for no value.
_ABSENT = 255
# A coordinate is two bytes.
_LAST_PIXEL = 65535


def pack(values: Array) -> str:
    """Compress an array, and spell it in text."""
    return b64encode(zlib.compress(values.tobytes())).decode()


def pack_places(points: Array) -> str:
    """Scale points to a square. A few far outliers are put on its edge."""
    if not len(points):
        return pack(points)
    low, high = np.quantile(points, [0.0005, 0.9995], axis=0)
    scaled = np.clip((points - low) / np.where(high > low, high - low, 1), 0, 1)
    return pack((scaled * _LAST_PIXEL).astype("<u2"))


def pack_labels(name: str, labels: pd.Categorical) -> dict[str, Any]:
    """Pack codes, with their names."""
    codes = pack(labels.codes.astype("<i4"))
    return {"name": name, "labels": labels.categories.to_list(), "values": codes}


def pack_numbers(
    name: str, values: Array, bounds: tuple[float, float] | None = None
) -> dict[str, Any]:
    """Round numbers to a byte each, between the ends of their colour scale."""
    is_known = np.isfinite(values)
    low, high = bounds or _scale_bounds(values[is_known])
    shares = np.clip((np.where(is_known, values, 0) - low) / (high - low), 0, 1)
    steps = np.where(is_known, np.round(shares * (_ABSENT - 1)), _ABSENT)
    return {"name": name, "bounds": (low, high), "values": pack(steps.astype(np.uint8))}


def _scale_bounds(values: Array) -> tuple[float, float]:
    """End the scale short of the outliers. The many zeros of a rare gene do not count."""
    low = float(values.min()) if len(values) else 0.0
    above = values[values > low]
    high = float(np.quantile(above, 0.99)) if len(above) else low + 1
    return low, high
