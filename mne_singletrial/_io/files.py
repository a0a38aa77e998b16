"""Files of models and noise covariances: HDF5 with named arrays, and JSON for the rest."""

import json
import os
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import h5io

from .._core import Array
from .._version import __version__

FORMAT = 1
TITLE = "mne_singletrial"
READERS = {"model": "read_model", "noise_cov": "read_noise_cov"}
Content = TypeVar("Content")


def write_file(
    fname: str | PathLike[str],
    content: str,
    structure: Any,
    arrays: dict[str, Array],
    overwrite: bool,
) -> None:
    """Write a file whole or not at all."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, as in 'name-mst.h5'.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it first.")
    data = {
        "format": FORMAT,
        "written_by": __version__,
        "content": content,
        "structure": json.dumps(structure),
        "arrays": arrays,
    }
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        h5io.write_hdf5(str(partial), data, title=TITLE)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_file(
    fname: str | PathLike[str], content: str, build: Callable[[Any, dict[str, Array]], Content]
) -> Content:
    """Read a file that holds ``content``, and ``build`` that from its structure and arrays."""
    if not (path := Path(fname).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")

    def part(name: str) -> Any:
        return h5io.read_hdf5(str(path), title=f"{TITLE}/key_{name}")

    try:
        version, found = int(part("format")), part("content")
    except (OSError, ValueError, KeyError, TypeError) as error:
        with path.open("rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
        cause = (
            "is cut short or damaged"
            if is_hdf5 and isinstance(error, OSError)
            else f"was not written by {TITLE}"
        )
        raise ValueError(f"{path} {cause}. Pass a whole file from a `save` method.") from error
    if version > FORMAT:
        raise ValueError(
            f"{path} is in format {version}, which is newer than this release reads ({FORMAT}). "
            f"Upgrade {TITLE}."
        )
    if found != content:
        raise ValueError(
            f"{path} holds a {found}, not a {content}. Use {READERS.get(found, 'another reader')}."
        )
    try:
        return build(json.loads(part("structure")), part("arrays"))
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}). Use another copy, or fit again."
        ) from error
