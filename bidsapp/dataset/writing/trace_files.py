"""Axon traces as SWC and their mask as PNG, written piece by piece."""

import struct
from collections.abc import Iterator

import numpy as np
from isal import isal_zlib
from scipy import sparse

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons import AxonResult, Traces

# Every fourth point follows a curve to within a pixel.
_EVERY = 4
# So many lines of text, and rows of the mask, are written at once.
_LINES = 100_000
_ROWS = 512


def swc_text(
    traces: Traces, origin_um: Array, depth_um: float, is_by_pixel: bool
) -> Iterator[bytes]:
    """Encode the traces as an SWC file, piece by piece.

    SWC holds trees, so a loop ends in a copy of the point at which it closes.

    Traces that step from pixel to pixel are thinned out, as their staircase is too long.
    """
    yield b"# Axons traced by Kopfwerk, in micrometres. The radius is not measured.\n"
    if not len(traces.steps):
        return
    is_new = np.append(True, traces.chains[1:] != traces.chains[:-1])
    firsts = np.flatnonzero(is_new | (np.arange(len(is_new)) % (_EVERY if is_by_pixel else 1) == 0))
    lasts = np.append(firsts[1:], len(is_new)) - 1
    used, edges = np.unique(
        np.column_stack([traces.steps[firsts, 0], traces.steps[lasts, 1]]), return_inverse=True
    )
    count = len(used)

    def graph(pairs: Array) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count + 1,) * 2)

    parts = sparse.csgraph.connected_components(graph(edges), directed=False)[1][:count]
    # Readers take a root for the start of one line, so it should be an end.
    by_degree = np.argsort(np.bincount(edges.ravel()), kind="stable")
    roots = by_degree[np.unique(parts[by_degree], return_index=True)[1]]
    rooted = np.vstack([edges, np.column_stack([np.full(len(roots), count), roots])])
    order, parents = sparse.csgraph.breadth_first_order(graph(rooted), count, directed=False)
    numbers = np.full(count + 1, -1)
    numbers[order[1:]] = np.arange(1, count + 1)
    loops = edges[(parents[edges[:, 0]] != edges[:, 1]) & (parents[edges[:, 1]] != edges[:, 0])]
    points_um = traces.points_um[used[np.append(order[1:], loops[:, 1])]] + np.append(
        origin_um, depth_um
    )
    parent_numbers = numbers[np.append(parents[order[1:]], loops[:, 0])]
    table = np.column_stack([np.arange(1, len(points_um) + 1), points_um, parent_numbers])
    for start in range(0, len(table), _LINES):
        rows = table[start : start + _LINES]
        yield b"%d 2 %.2f %.2f %.2f 0.5 %d\n" * len(rows) % tuple(rows.ravel().tolist())


def mask_png(
    axons: AxonResult, shape: tuple[int, ...], pixel_um: tuple[float, float]
) -> Iterator[bytes]:
    """Encode the mask as a PNG with one bit for each pixel of the source, which has `shape`."""
    rows, columns = (
        np.minimum((np.arange(size) + 0.5) * size_um / axons.pixel_um, traced_size - 1).astype(int)
        for size, size_um, traced_size in zip(shape, pixel_um, axons.shape, strict=True)
    )
    yield b"\x89PNG\r\n\x1a\n" + _piece(b"IHDR", struct.pack(">IIB4x", shape[1], shape[0], 1))
    packer = isal_zlib.compressobj(2)
    for start in range(0, len(rows), _ROWS):
        bits = axons.mask_bits[rows[start : start + _ROWS]]
        if shape[1] != axons.shape[1]:
            bits = np.packbits(np.unpackbits(bits, axis=1)[:, columns], axis=1)
        yield _piece(b"IDAT", packer.compress(np.pad(bits, ((0, 0), (1, 0))).tobytes()))
    yield _piece(b"IDAT", packer.flush()) + _piece(b"IEND", b"")


def _piece(kind: bytes, content: bytes) -> bytes:
    checksum = isal_zlib.crc32(kind + content)
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", checksum)
