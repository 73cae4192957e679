"""numpy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy_format

from ...limits import MAX_MATRIX_ENTRIES
from ..text import check_bytes, parsing, unpacked_sizes
from .arrays import check_indices, check_size
from .variables import TEXT, Unreadable

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def npy_array(path: Path) -> Any:
    with parsing(path, "a .npy file"), path.open("rb") as file:
        return _read(file)


def npz_variables(path: Path) -> Any:
    sizes = unpacked_sizes(path)
    members = {name.removesuffix(".npy"): cache(partial(_member, path, name)) for name in sizes}
    if not sizes.keys() >= _SPARSE_MEMBERS:
        return members
    from scipy.sparse import load_npz

    check_bytes(sum(sizes.values()), f"{path}, unpacked,", 16 * MAX_MATRIX_ENTRIES)
    with parsing(path, "a sparse matrix from scipy"):
        check_size(members["shape"]().tolist())
        matrix: Any = load_npz(path)
        check_indices(matrix)
        return matrix


def _member(path: Path, name: str) -> Any:
    with parsing(path, "a .npz file"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return _read(file)


def _read(file: IO[bytes]) -> Any:
    if npy_format.read_magic(file) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    if dtype.hasobject:
        return Unreadable(
            "holds pickled Python objects, which are never loaded; save plain arrays, as in "
            'numpy.savez("model.npz", A=A, C=C)'
        )
    if dtype.kind not in "biufc":
        return TEXT if dtype.kind in "US" else Unreadable("holds records; save a plain array")
    check_size(shape)
    file.seek(0)
    return npy_format.read_array(file, allow_pickle=False)
