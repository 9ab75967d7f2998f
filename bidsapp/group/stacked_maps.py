"""The maps of all scans in a temporary file, so that their number does not decide the memory."""

from typing import IO

import numpy as np

from bidsapp.compute.arrays import Array


class StackedMaps:
    """(scans, `size`) values, written row by row and read some columns at a time.

    A memory map would not do: the pages that it has touched count as the process's memory.
    """

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self.shape = file, (0, size)

    def append(self, row: Array | float) -> None:
        rows, size = self.shape
        self._file.write(np.full(size, row, np.float32).tobytes())
        self.shape = rows + 1, size

    def __getitem__(self, key: tuple[slice, slice], /) -> Array:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        block = np.empty((len(rows), len(columns)), np.float32)
        for row, target in zip(rows, block, strict=True):
            self._file.seek(block.itemsize * (row * self.shape[1] + columns.start))
            target[:] = np.frombuffer(self._file.read(target.nbytes), np.float32)
        return block
