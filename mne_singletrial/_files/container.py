"""The container: HDF5 with a checksum, a JSON structure and named arrays."""

import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import h5py
import numpy as np

from .._core import Array
from .._version import __version__

FORMAT = 4
TITLE = "mne_singletrial"
HEADER = 512  # bytes before the HDF5 data, which HDF5 leaves to its user
MARK = b"mne_singletrial sha256 "
HDF5 = b"\x89HDF"  # how its data begins
INFLATION = 100  # what a file may declare, relative to its size; only format 1 compressed its text
READERS = {"model": "read_model", "noise_cov": "read_noise_cov"}
Content = TypeVar("Content")


class WrongFileError(Exception):
    """A file is whole, but not what was asked for. The message goes on from the file's name."""


def header(digest: str) -> bytes:
    """Return the header of a file whose remaining bytes have the SHA-256 ``digest``."""
    return (MARK + digest.encode() + b"\n").ljust(HEADER, b"\0")


def write_file(
    fname: str | PathLike[str],
    content: str,
    structure: Any,
    arrays: dict[str, Array],
    overwrite: bool,
) -> None:
    """Write a file whole or not at all."""
    path = Path(fname).expanduser().resolve()  # a link keeps pointing at the new file
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, as in 'name-mst.h5'.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only. Give another name, or make it writable.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it first.")

    # HDF5 can swallow a failed write, so it only writes to memory.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=HEADER) as file:
        group = file.create_group(TITLE)
        group.create_dataset("key_format", data=[FORMAT]).attrs["TITLE"] = "int"  # as in format 1
        texts = {
            "content": content,
            "written_by": __version__,
            "structure": json.dumps(structure, allow_nan=False),
        }
        for name, text in texts.items():
            group[name] = np.frombuffer(text.encode(), np.uint8)
        for name, values in arrays.items():
            group[f"arrays/{name}"] = values
    body = buffer.getbuffer()[HEADER:]
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, partial)
            stream.writelines([header(hashlib.sha256(body).hexdigest()), body])
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def datasets(group: h5py.Group, prefix: str = "", depth: int = 2) -> dict[str, h5py.Dataset]:
    """Return a group's arrays of numbers by path, and refuse links and any other content."""
    found: dict[str, h5py.Dataset] = {}
    for name in group:
        if not (depth and isinstance(group.get(name, getlink=True), h5py.HardLink)):
            raise ValueError(f"{name} is a link, or too deep")
        item = group[name]
        if isinstance(item, h5py.Group):
            found |= datasets(item, f"{prefix}{name}/", depth - 1)
        elif item.dtype.kind not in "biufc" or item.external or item.is_virtual:
            raise ValueError(f"{name} is not an array of numbers")
        else:
            found[prefix + name] = item
    return found


def read_bytes(path: Path) -> bytes:
    """Return a file's bytes, or none if it does not start as ours do.

    HDF5 then reads only memory. So it takes no lock, which another program may hold, and an error
    of the disk or the network is not mistaken for damage.
    """
    with path.open("rb") as stream:
        start = stream.read(HEADER + len(HDF5))
        if not (has_header(start) or start.startswith(HDF5)):
            return b""
        stream.seek(0)
        return stream.read()


def has_header(data: bytes) -> bool:
    """Tell whether a file begins with a checksum, even if that is damaged."""
    return data.startswith(MARK) or data.startswith(HDF5, HEADER)


def read_arrays(data: bytes) -> dict[str, Array]:
    """Return all the arrays in a file's bytes, or none if it is not ours."""
    if not data:
        return {}
    if has_header(data):
        digest = hashlib.sha256(memoryview(data)[HEADER:]).hexdigest()
        if data[:HEADER] != header(digest):
            raise ValueError("its checksum does not match")
    with h5py.File(io.BytesIO(data), "r") as file:
        if not isinstance(file.get(TITLE, getlink=True), h5py.HardLink):
            return {}
        found = datasets(file[TITLE])
        n_declared_bytes = sum(x.size * x.dtype.itemsize for x in found.values())
        if n_declared_bytes > INFLATION * len(data):
            raise ValueError("it declares far more data than it holds")
        return {name: np.asarray(x[()]) for name, x in found.items()}


def unpack(data: bytes, content: str) -> tuple[int, Any, dict[str, Array]]:
    """Return the format, the structure and the arrays in the bytes of a file of ``content``."""
    parts = read_arrays(data)
    if "key_format" not in parts:
        raise WrongFileError(f"was not written by {TITLE}. Pass a file from a `save` method.")
    version = int(parts["key_format"].item())
    if version > FORMAT:
        raise WrongFileError(
            f"is in format {version}, which is newer than this release. Upgrade {TITLE}."
        )
    if version > 1 and not has_header(data):
        raise ValueError("its checksum is missing")
    parts = {name.replace("key_", ""): x for name, x in parts.items()}  # format 1 had that prefix
    held = parts["content"].tobytes().decode()
    if held != content:
        reader = READERS.get(held, "another reader")
        raise WrongFileError(f"holds a {held}, not a {content}. Use {reader}.")
    structure = json.loads(parts["structure"].tobytes())
    arrays = {name.partition("/")[2]: x for name, x in parts.items() if "/" in name}
    return version, structure, arrays


def read_file(
    fname: str | PathLike[str], content: str, build: Callable[[int, Any, dict[str, Array]], Content]
) -> Content:
    """Read a file of ``content``, and ``build`` that from its format, structure and arrays."""
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    data = read_bytes(path)
    try:
        return build(*unpack(data, content))
    except WrongFileError as error:
        raise ValueError(f"{path} {error}") from None
    except MemoryError:  # that is no fault of the file
        raise
    except Exception as error:  # damage can show as any error, in HDF5, JSON, Arrow or a record
        raise ValueError(
            f"{path} is cut short or damaged ({error}). Use another copy, or fit again."
        ) from error
