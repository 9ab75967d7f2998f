"""The eeg stage's tables and arrays."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bidsapp.atlas.fsaverage import FIRST_INDEX, load_average
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.mne_subject import subject_name
from bidsapp.methods.eeg import SYSTEMS, Cap, EegResult
from bidsapp.stages import eeg as stage
from bidsapp.stages.job import Job
from bidsapp.surface.vectors import row_lengths
from bidsapp.volume.grid import transform_points, translation

_SCANNER = "The T1w's scanner coordinates: x to the right, y to the front and z upwards"
_CAPTRAK = "x runs from LPA through RPA, y meets it at a right angle and runs through NAS, z is up"


def electrode_rows(cap: Cap, in_template_mm: Array) -> list[dict[str, Any]]:
    under = cap.beneath
    sides_and_labels = zip(under.hemispheres, under.labels, strict=True)
    columns = [
        cap.names,
        *cap.places_mm.T.round(2),
        cap.systems,
        *np.round([under.distances_mm, under.scalp_thickness_mm, under.skull_thickness_mm], 2),
        map(str, under.hemispheres),
        (load_average(hemi).names[label] for hemi, label in sides_and_labels),
        *in_template_mm.T.round(1),
        *(map(int, flags) for flags in (cap.is_on_skin, cap.is_over_vault)),
    ]
    rows = zip(*columns, strict=True)
    return [dict(zip(stage.ELECTRODES.columns, row, strict=True)) for row in rows]


def cap_stem(job: Job[Any]) -> str:
    """Name the cap's files. In the eeg folder, only `acq` may tell a session's scans apart."""
    scan = job.scan
    further = subject_name(scan, job.around.everything).removeprefix(scan.visit)
    label = "".join(filter(str.isalnum, further.replace("_acq-", "")))
    return f"{scan.visit}_acq-{label}" if label else scan.visit


def write_cap(job: Job[Any], cap: Cap, rows: list[dict[str, Any]]) -> None:
    scan, reference = job.scan, job.scan.uri
    relative = scan.folder.with_name(stage.ELECTRODES.datatype) / scan.relative.name
    writer = job.writer.named_like(replace(scan, relative=relative, own_stem=cap_stem(job)))
    writer.table(stage.ELECTRODES, rows, SpatialReference=reference)
    landmarks_mm = cap.landmarks.points_mm
    keys: dict[str, Any] = {"LandmarkOrigins": cap.landmarks.origins}
    image = {"IntendedFor": reference} if scan.is_raw else {}
    writer.json(stage.COORDINATES, image | _frame_keys("Other", _SCANNER, landmarks_mm) | keys)

    to_captrak = _world_to_captrak(landmarks_mm)
    places_mm = transform_points(to_captrak, cap.places_mm).round(2)
    writer.table(
        stage.CAPTRAK_ELECTRODES,
        zip(cap.names, *places_mm.T, strict=True),
        SpatialReference=reference,
    )
    moved_mm = {name: transform_points(to_captrak, point) for name, point in landmarks_mm.items()}
    writer.json(stage.CAPTRAK_COORDINATES, _frame_keys("CapTrak", _CAPTRAK, moved_mm) | keys)


def _frame_keys(system: str, description: str, landmarks_mm: Mapping[str, Array]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for kind in ("EEG", "AnatomicalLandmark"):
        keys |= {
            f"{kind}CoordinateSystem": system,
            f"{kind}CoordinateSystemDescription": description,
            f"{kind}CoordinateUnits": "mm",
        }
    points_mm = {name: point_mm.round(2).tolist() for name, point_mm in landmarks_mm.items()}
    return keys | {"AnatomicalLandmarkCoordinates": points_mm}


def _world_to_captrak(landmarks_mm: Mapping[str, Array]) -> Array:
    """Compute the rigid map into CapTrak, which is also MNE-Python's head frame."""
    left_mm, nasion_mm, right_mm = (landmarks_mm[name] for name in ("LPA", "NAS", "RPA"))
    to_right = (right_mm - left_mm) / np.linalg.norm(right_mm - left_mm)
    origin_mm = left_mm + to_right * (to_right @ (nasion_mm - left_mm))
    to_front = (nasion_mm - origin_mm) / np.linalg.norm(nasion_mm - origin_mm)
    return np.asarray(
        from_matvec(np.array([to_right, to_front, np.cross(to_right, to_front)]))
        @ translation(-origin_mm)
    )


def write_regions(writer: DerivativeWriter, result: EegResult) -> None:
    cap, sources, rows = result.cap, result.sources, []
    ranks = np.array([SYSTEMS.index(system) for system in cap.systems])
    for hemi, regions_mm in cap.regions_mm.items():
        average = load_average(hemi)
        sensitivity_uv = sources.on_average(hemi, result.sampling.sensitivity_uv)
        areas_mm2 = sources.on_average(hemi, row_lengths(sources.area_vectors_mm2))
        writer.file(stage.SENSITIVITY(hemi), gifti.shape_xml(sensitivity_uv, hemi, "sensitivity"))
        for label, distances_mm in regions_mm.items():
            row: list[Any] = [FIRST_INDEX[hemi] + label, hemi, average.names[label]]
            for rank in range(len(SYSTEMS)):
                nearest = np.where(ranks <= rank, distances_mm, np.inf).argmin()
                row += [cap.names[nearest], round(distances_mm[nearest], 1)]
            mean_uv = np.average(sensitivity_uv, weights=areas_mm2 * (average.labels == label))
            rows.append([*row, round(float(mean_uv), 4)])
    writer.table(stage.REGION_TABLE, rows)


def write_spectra(writer: DerivativeWriter, result: EegResult) -> None:
    sampling, cycles_per_cm = result.sampling, result.cortical_cycles_per_cm
    columns = np.array([sampling.cycles_per_cm, sampling.power_uv2, sampling.unfolded_power_uv2])
    rows = enumerate([(0.0, 0.0, 0.0), *columns.T])
    writer.table(stage.SPECTRUM, ((mode, *values) for mode, values in rows))
    for hemi, gains in sampling.gains.items():
        degrees = range(1, gains.size + 1)
        writer.table(stage.TRANSFER(hemi), zip(degrees, cycles_per_cm[hemi], gains, strict=True))


def write_lead_field(writer: DerivativeWriter, result: EegResult, gain: Array) -> None:
    sources, buffer = result.sources, io.BytesIO()
    np.savez(
        buffer,
        allow_pickle=False,
        gain=gain,
        electrodes=np.array(result.cap.names),
        hemi=sources.hemispheres,
        vertex=sources.vertices,
        position_mm=sources.places_mm,
        normal=sources.normals,
        area_mm2=row_lengths(sources.area_vectors_mm2),
    )
    writer.file(stage.LEAD_FIELD, buffer.getvalue())
