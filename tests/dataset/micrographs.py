"""Small micrographs as files, and the mosaic that is read from them."""

import io
import json

import numpy as np
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.reading.microscopy.mosaic import Mosaic
from tests.finding import find_scans

NAME = "sub-1/micr/sub-1_sample-a"
SIZE = {"PixelSize": [0.25, 0.5], "PixelSizeUnits": "um"}
DEEP = {"PixelSize": [0.25, 0.5, 2]}
STACK = np.random.default_rng(0).integers(0, 60_000, (3, 70, 50)).astype(np.uint16)
RGB = np.stack([STACK[0] // 100, STACK[1] // 100, STACK[2]], axis=-1)


def scene(shape, seed=0):
    """Blobs in bytes, which go on from one plane to the next."""
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return (255 * (values - values.min()) / np.ptp(values)).astype(np.uint8)


def tiff(data, **how):
    tifffile.imwrite(buffer := io.BytesIO(), data, **{"photometric": "minisblack", **how})
    return buffer.getvalue()


def series(images, *, ome=False, **how):
    """Each image may come with options of its own."""
    with tifffile.TiffWriter(buffer := io.BytesIO(), ome=ome) as file:
        for image in images:
            data, of_image = image if isinstance(image, tuple) else (image, {})
            file.write(data, **{"photometric": "minisblack", **how, **of_image})
    return buffer.getvalue()


def png(data, palette=None, **how):
    image = Image.fromarray(data)
    if palette is not None:
        image.putpalette(np.uint8(palette).tobytes())
    image.save(buffer := io.BytesIO(), "png", **how)
    return buffer.getvalue()


def write_zarr(path, data, axes, version="0.5", steps_um=None, **attributes):
    """With a coarser level, and chunks that fit neither the image nor its bands."""
    kinds = {"t": "time", "c": "channel"}
    named = [
        {"name": axis, "type": kinds.get(axis, "space")}
        | ({"unit": "micrometer"} if steps_um and axis not in kinds else {})
        for axis in axes
    ]
    scale = np.array([(steps_um or {}).get(axis, 1.0) for axis in axes])
    levels = [
        {
            "path": f"s{n}",
            "coordinateTransformations": [{"type": "scale", "scale": list(2**n * scale)}],
        }
        for n in (0, 1)
    ]
    is_new = version == "0.5"
    keys = {"multiscales": [{"axes": named, "datasets": levels}], **attributes}
    keys = {"ome": keys | {"version": version}} if is_new else keys
    group = zarr.create_group(path, zarr_format=2 + is_new, attributes=keys)
    for name, level in {"s0": data, "s1": data[..., ::2]}.items():
        group.create_array(name, data=level, chunks=tuple(size // 3 + 1 for size in level.shape))


def place(matrix, axes=None):
    return {
        "ChunkTransformationMatrix": np.asarray(matrix).tolist(),
        "ChunkTransformationMatrixAxis": list(axes or "XYZ"[: len(matrix) - 1]),
    }


def scan_of(make_dataset, files, **keys):
    files = {
        NAME + end: content if isinstance(content, bytes) else json.dumps(content).encode()
        for end, content in files.items()
    }
    root = make_dataset({"FLUO.json": json.dumps(SIZE | keys).encode(), **files})
    (scan,) = find_scans(root, "1", ["micr"], EntityFilter())
    return scan


def mosaic(make_dataset, files, channel="auto", **keys):
    return Mosaic(scan_of(make_dataset, files, **keys), channel, False)


def whole(image):
    return image[:, 0 : image.shape[1]]


def warnings(image):
    return [finding.code for finding in image.findings() if finding.is_warning]
