"""The cortex stage on phantoms and real heads, beside CAT's C library."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks import cortex_measures as measures
from benchmarks.peer_chains import cortex_chain, cortex_seconds, run_cortex_job
from benchmarks.running import (
    DATA,
    Row,
    at_least,
    at_most,
    run_kopfwerk,
)
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.methods.cortex import ThicknessMaps
from bidsapp.phantoms.cortex import CortexPhantom, brain_phantom, sphere_phantom
from bidsapp.surface.intersections import intersecting_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.spheres import edge_distortion, flipped_faces
from bidsapp.volume.grid import Grid, Volume


def phantoms(work_dir: Path, peers: Path) -> list[Row]:
    folded = Mesh(*measures.freesurfer_surface("L"))
    sulcal = [sphere_phantom(gap_mm=gap) for gap in np.linspace(0, 2, 201)]
    series = {
        "Gyral spheres": (0.1, [sphere_phantom(t) for t in np.linspace(1.5, 4, 251)]),
        "Sulcal spheres": (0.25, sulcal),
        "Opened sulcal spheres": (0.25, [_opened(case) for case in sulcal[::5]]),
        "Brain phantom": (0.25, [brain_phantom(folded)]),
    }
    rows = []
    for name, (bound, cases) in series.items():
        projection, laplace = (
            measures.phantom_rmse_mm(cases, method) for method in ("projection", "laplace")
        )
        peer = None if cases is sulcal else _peer_rmse_mm(cases, work_dir / name.split()[0], peers)
        rows.append(at_most(f"{name}: thickness RMSE, mm", projection, bound, peer))
        rows.append(
            Row(f"{name}: the same by Laplace", f"{laplace:.3f}", "above it", projection < laplace)
        )
    for voxel_mm in (1.5, 2.0):
        error = measures.phantom_rmse_mm([brain_phantom(folded, voxel_mm=voxel_mm)], "projection")
        rows.append(Row(f"Brain phantom in voxels of {voxel_mm} mm: RMSE, mm", f"{error:.3f}"))
    return rows


def heads(work_dir: Path, peers: Path) -> list[Row]:
    output = work_dir / "out"
    # These runs also compile the kernels, which the timed one then finds cached.
    run_kopfwerk(DATA / "heads", output, "ecog", "pair", stage="cortex")
    run_kopfwerk(DATA / "heads", output, "aomic")
    cost = run_kopfwerk(DATA / "heads", output, "aomic", stage="cortex")
    peer = cortex_chain(peers)
    peer_meshes = [Mesh(side["vertices"], side["faces"]) for side in peer]

    def surfaces(name: str) -> list[Mesh]:
        return [measures.read_surface(output, "sub-aomic", hemi, name) for hemi in SIDES]

    def distance_mm(meshes: Sequence[Mesh]) -> float:
        return max(map(measures.distance_from_freesurfer_mm, SIDES, (m.vertices for m in meshes)))

    ours, reference = measures.paired(
        measures.regional_thickness(output, "sub-aomic"), measures.freesurfer_thickness()
    )
    theirs = np.concatenate([_thickness_at(side, side["vertices"]) for side in peer])
    peer_excess_mm = theirs[theirs > measures.WALL_MM].mean() - measures.freesurfer_mean_mm()
    peer_spheres = [
        mesh.moved_to(side["sphere"]) for mesh, side in zip(peer_meshes, peer, strict=True)
    ]
    crossing = [
        intersecting_faces(m).mean() for n in ("white", "midthickness", "pial") for m in surfaces(n)
    ]
    chain = sum(cortex_seconds(peers).values())
    return [
        at_least(
            "aomic: r with FreeSurfer over 68 regions", np.corrcoef(ours, reference)[0, 1], 0.85
        ),
        at_most(
            "aomic: mean thickness above FreeSurfer's, mm",
            abs(measures.excess_over_freesurfer_mm(output)),
            0.2,
            peer_excess_mm,
        ),
        Row("aomic: the same, as a mean of the regions", f"{(ours - reference).mean():.3f}"),
        *_nearest_rows(output),
        _mirror_row(output, work_dir / "mirror"),
        at_most(
            "aomic: FreeSurfer's vertices to the nearest, mm",
            distance_mm(surfaces("midthickness")),
            0.65,
            distance_mm(peer_meshes),
        ),
        *(
            at_least(f"{name}: Dice of the regions", measures.label_dice(output, name), 0.78)
            for name in ("aomic", "ecog")
        ),
        at_most(
            "aomic: flipped triangles on the sphere",
            sum(flipped_faces(m).sum() for m in surfaces("sphere")),
            0,
        ),
        at_most(
            "aomic: edge distortion of the sphere",
            max(map(edge_distortion, surfaces("midthickness"), surfaces("sphere"))),
            0.22,
            max(map(edge_distortion, peer_meshes, peer_spheres)),
        ),
        at_most("aomic: crossing triangles, worst surface, %", 100 * max(crossing), 0.1),
        at_most(
            "pair: regional thickness between sessions, mm",
            measures.rescan_difference_mm(output),
            0.13,
        ),
        Row(
            "aomic: seconds for the cortex",
            f"{cost.seconds:.1f}",
            "≤ peer / 2",
            cost.seconds <= chain / 2,
            f"{chain:.1f}",
        ),
    ]


def _nearest_rows(output: Path) -> list[Row]:
    ours, reference = measures.paired(
        measures.regional_thickness(output, "sub-aomic", "thickness_nearest_mm"),
        measures.freesurfer_thickness(),
    )
    excess_mm = measures.excess_over_freesurfer_mm(output, "thicknessnearest")
    name = "aomic, nearest-point thickness"
    return [
        at_least(f"{name}: r over 68 regions", np.corrcoef(ours, reference)[0, 1], 0.94),
        at_most(f"{name}: bias of the map, mm", abs(excess_mm), 0.12),
        at_most(f"{name}: bias of the regions, mm", abs((ours - reference).mean()), 0.12),
    ]


def _mirror_row(output: Path, folder: Path) -> Row:
    """The voxels are reversed from left to right, and the header is kept."""
    image = nib.Nifti1Image.from_filename(DATA / "heads/sub-aomic/anat/sub-aomic_T1w.nii.gz")
    data = np.flip(image.get_fdata(dtype=np.float32), int(np.abs(image.affine[0, :3]).argmax()))
    scans = {"sub-mirror/anat/sub-mirror_T1w.nii.gz": Volume(data, Grid(data.shape, image.affine))}
    write_simulated_dataset(folder / "bids", scans)
    run_kopfwerk(folder / "bids", folder / "out", stage="cortex")
    difference_mm = measures.mirror_difference_mm(
        measures.regional_thickness(output, "sub-aomic"),
        measures.regional_thickness(folder / "out", "sub-mirror"),
    )
    return at_most("aomic: regional thickness against its mirror image's, mm", difference_mm, 0.04)


def _opened(case: CortexPhantom) -> CortexPhantom:
    """The peers refuse a cortex that WM encloses, so its top is cut off. The lower half counts."""
    label = np.where(case.label.grid.coordinate_mm(2) > 4.5, np.float32(1), case.label.data)
    lower_mm = case.middle_mm[case.middle_mm[:, 2] < 0]
    return CortexPhantom(Volume(label, case.label.grid), lower_mm, case.thickness_mm)


def _thickness_at(result: dict[str, Any], points_mm: Array) -> Array:
    image = result["thickness"]
    maps = ThicknessMaps(thickness_mm=image, position=image, voxel_to_world=result["affine"])
    return maps.thickness_at(points_mm)


def _peer_rmse_mm(cases: Sequence[CortexPhantom], folder: Path, peers: Path) -> float:
    results = run_cortex_job(
        "thickness", [case.label for case in cases], [{}] * len(cases), folder, peers
    )
    errors = [
        _thickness_at(result, case.middle_mm) - case.thickness_mm
        for case, result in zip(cases, results, strict=True)
    ]
    return float(np.sqrt(np.mean(np.square(errors))))
