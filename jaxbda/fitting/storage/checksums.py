"""Checksums of what a netCDF file holds, which do not depend on how it is laid out in bytes.

This file is also run as a program, by `integrity.py`, and so imports nothing of the package.
"""

import io
import json
import sys
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

ATTRIBUTE = "checksums"
_FIRST_FORMAT = 3  # that has them


def checksums(groups: Mapping[str, Any]) -> dict[str, int]:
    """Of the attributes and the numbers in groups of xarray's or h5netcdf's. The root's name is empty."""
    sums: dict[str, int] = {}
    for place, group in groups.items():
        sums |= {f"{place}@{name}": zlib.crc32(str(value).encode()) for name, value in group.attrs.items()}
        for name, variable in group.variables.items():
            values = np.asarray(variable[...])
            if values.dtype.kind in "bfiu":  # labels are read from the model's declaration
                heading = f"{values.shape}{variable.attrs.get('leaf', '')}".encode()
                numbers = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
                sums[f"{place}/{name}"] = zlib.crc32(numbers.data, zlib.crc32(heading))
    return sums


def changed_parts(content: bytes) -> list[str] | None:
    """Those that are not as they were written. None for a format that has no checksums."""
    import h5netcdf

    with h5netcdf.File(io.BytesIO(content), "r") as file:
        found = checksums({"": file, **file.groups})  # which reads all that `bda.load` will
        if file.attrs["jaxbda_format"] < _FIRST_FORMAT:
            return None
        return [part for part, written in json.loads(file.attrs[ATTRIBUTE]).items() if found.get(part) != written]


if __name__ == "__main__":
    print(json.dumps(changed_parts(sys.stdin.buffer.read())))
