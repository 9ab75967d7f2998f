"""Write the fibres stage's images and tables."""

import numpy as np
from nibabel.orientations import io_orientation

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.nifti_writer import streamed_series
from bidsapp.methods.fibres._pipeline import Modelled
from bidsapp.methods.fibres._preprocessing.series import Series
from bidsapp.methods.fibres._regions import REGIONS, Regions, regional_rows
from bidsapp.methods.fibres._table.gradients import Gradients, bvec_to_world
from bidsapp.stages import fibres as own
from bidsapp.volume.grid import Grid
from bidsapp.volume.orientation import from_ras_order


def write_series(
    writer: DerivativeWriter, series: Series, frame: Frame, phase_axis: int | None
) -> None:
    """`phase_axis` is that of the file."""
    source = series.source
    content = streamed_series(series.as_stored(), (*source.shape, len(series.volumes)), frame)
    writer.file(own.SERIES, content)
    writer.image(own.REFERENCE, from_ras_order(series.b0, source), frame)
    if (
        phase_axis is not None
        and (shift_mm := series.correction.susceptibility.shift_mm) is not None
    ):
        sign = io_orientation(source.voxel_to_world)[phase_axis, 1]
        writer.image(
            own.SHIFT, sign * from_ras_order(shift_mm, source), frame, Axis="ijk"[phase_axis]
        )


def write_table(writer: DerivativeWriter, gradients: Gradients, voxel_to_world: Array) -> None:
    """Write the bval and bvec files of the corrected series."""
    bvecs = bvec_to_world(voxel_to_world).T @ gradients.directions.T
    for kind, rows in (("bval", gradients.bvals[None]), ("bvec", bvecs.round(6) + 0.0)):
        writer.beside(
            own.SERIES, f".{kind}", "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in rows)
        )


def write_maps(writer: DerivativeWriter, found: Modelled, frame: Frame) -> None:
    fibres, tensors, orientations = found.fibres, found.tensors, found.orientations
    writer.image(own.MASK, fibres.mask, frame)
    maps = {"fa": fibres.fa, "md": fibres.md, "v1": fibres.principal}
    for name, values in (
        maps | {"ad": found.native(tensors.ad), "rd": found.native(tensors.rd)}
    ).items():
        writer.image(own.TENSOR_MAP(name), values, frame)
    writer.image(own.PEAKS(fibres.model), fibres.peaks.reshape(*fibres.mask.shape, 6), frame)

    def write(name: str, rows: Array) -> None:
        shape = (*fibres.mask.shape, rows.shape[1])
        writer.file(own.CSD_MAP(name), streamed_series(map(found.native, rows.T), shape, frame))

    if orientations.coefficients is not None:
        write("fod", orientations.coefficients)
    if orientations.tissues is not None:
        write("tissues", orientations.tissues)


def write_regions(
    writer: DerivativeWriter, found: Modelled, regions: Regions | None, frame: Frame
) -> None:
    writer.table(own.REGION_TABLE, regional_rows(regions, found.mask, found.tensors))
    if regions:
        source = Grid(found.fibres.mask.shape, found.fibres.voxel_to_world)
        writer.image(own.REGIONS, from_ras_order(regions.labels.astype(np.uint8), source), frame)
        writer.label_names(own.REGIONS, {number: aseg.NAMES[number] for number in sorted(REGIONS)})
