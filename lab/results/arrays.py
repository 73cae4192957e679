"""An .npy file that grows by rows and is valid after each write."""

import io
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ...bus.records import Array


class GrowingArray:
    def __init__(self, path: Path, row_shape: tuple[int, ...], dtype: str = "<f8") -> None:
        self._row_shape, self._dtype = row_shape, np.dtype(dtype)
        self._file = path.open("wb", buffering=0)
        self._rows = 0
        self._header_bytes = self._write_header()

    def append(self, rows: Array) -> None:
        self._file.seek(0, io.SEEK_END)
        self._write(np.ascontiguousarray(rows, self._dtype).tobytes())
        self._rows += len(rows)
        self._write_header()

    def close(self, rows: int) -> None:
        """Keep the first `rows` rows, dropping what a failed write left after them."""
        self._rows = rows
        row_bytes = self._dtype.itemsize * int(np.prod(self._row_shape))
        with self._file:
            self._file.truncate(self._header_bytes + rows * row_bytes)
            self._write_header()

    def _write_header(self) -> int:
        # numpy pads the header so that the number of rows can grow in place.
        header = io.BytesIO()
        shape = (self._rows, *self._row_shape)
        fields = {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(header, fields)
        self._file.seek(0)
        self._write(header.getvalue())
        return header.tell()

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]
