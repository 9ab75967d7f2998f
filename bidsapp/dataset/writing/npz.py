"""NumPy's archive of arrays."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

from bidsapp.compute.arrays import Array


def npz_bytes(arrays: Mapping[str, Array]) -> bytes:
    """Encode arrays by their names. The entries bear no date, so equal arrays give equal bytes."""
    # np.savez_compressed has a fixed level, which takes 1.3 s against 0.2 for a participant's
    # spectra, a fifth of their stage. np.savez takes 25 MB against 7.
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, values in arrays.items():
            plain = io.BytesIO()
            np.save(plain, values, allow_pickle=False)
            entry = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(entry, plain.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
    return packed.getvalue()
