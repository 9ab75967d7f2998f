"""NumPy's archive of arrays. Its own writer has only a slow level of compression."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from bidsapp.compute.arrays import Array


def npz_bytes(arrays: Mapping[str, Array]) -> bytes:
    """The same arrays give the same bytes, since the entries bear no date."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, values in arrays.items():
            plain = io.BytesIO()
            np.save(plain, values, allow_pickle=False)
            entry = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(entry, plain.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
    return packed.getvalue()
