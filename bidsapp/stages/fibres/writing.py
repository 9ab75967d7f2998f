"""Write the fibres stage's images and tables."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.nifti_writer import streamed_series
from bidsapp.methods.fibres import FibreResult, Regions, bvec_to_world, regional_rows
from bidsapp.stages.fibres import (
    CSD_MAP,
    MASK,
    PEAKS,
    REFERENCE,
    REGION_TABLE,
    REGIONS,
    SERIES,
    SHIFT,
    TENSOR_MAP,
)


def write_series(writer: DerivativeWriter, series: Array, frame: Frame) -> None:
    """Write the corrected series (X, Y, Z, N), volume by volume."""
    writer.file(SERIES, streamed_series(np.moveaxis(series, 3, 0), series.shape, frame))


def write_corrections(
    writer: DerivativeWriter, fibres: FibreResult, frame: Frame, phase_axis: int | None
) -> None:
    """Write the series' reference, its shift along the file's `phase_axis`, and its table."""
    writer.image(REFERENCE, fibres.b0, frame)
    if phase_axis is not None and fibres.shift_mm is not None:
        writer.image(SHIFT, fibres.shift_mm, frame, Axis="ijk"[phase_axis])
    bvecs = bvec_to_world(fibres.voxel_to_world).T @ fibres.directions.T
    for kind, rows in (("bval", fibres.bvals[None]), ("bvec", bvecs.round(6) + 0.0)):
        writer.beside(
            SERIES, f".{kind}", "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in rows)
        )


def write_maps(writer: DerivativeWriter, fibres: FibreResult, frame: Frame) -> None:
    """Write the mask, and the maps of the tensor and of the deconvolution."""
    mask = fibres.mask
    writer.image(MASK, mask, frame)
    maps = {
        "fa": fibres.fa,
        "md": fibres.md,
        "v1": fibres.principal,
        "ad": fibres.ad,
        "rd": fibres.rd,
    }
    for name, values in maps.items():
        writer.image(TENSOR_MAP(name), values, frame)
    writer.image(PEAKS(fibres.model), fibres.peaks.reshape(*mask.shape, 6), frame)

    def as_map(values: Array) -> Array:
        image = np.zeros(mask.shape, values.dtype)
        image[mask] = values
        return image

    for name, rows in (("fod", fibres.fod), ("tissues", fibres.tissues)):
        if rows is not None:
            shape = (*mask.shape, rows.shape[1])
            writer.file(CSD_MAP(name), streamed_series(map(as_map, rows.T), shape, frame))


def write_regions(
    writer: DerivativeWriter, fibres: FibreResult, regions: Regions | None, frame: Frame
) -> None:
    """Write the regional table, and the labels if the atlas was placed."""
    writer.table(REGION_TABLE, regional_rows(regions, fibres))
    if regions:
        writer.image(REGIONS, regions.on_grid_of(fibres).astype(np.uint8), frame)
        writer.label_names(REGIONS, {number: aseg.NAMES[number] for number in sorted(regions.seen)})
