"""The fibres stage on the thesis's phantoms, and beside MRtrix3 on real scans."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import fibre_measures as measures
from benchmarks.running import DATA, THREADS, Row, at_least, at_most, run_kopfwerk, run_timed
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres import FibreSettings
from bidsapp.phantoms.fibres import simulate_bundles, spiral, straight

_DIFFUSION = DATA / "diffusion"
_RESOLVED = {90: 0.95, 60: 0.95, 45: 0.95, 40: 0.85, 35: 0.7}


def phantoms(work_dir: Path) -> list[Row]:
    rows = []
    for as_tensors, kind in ((False, "Sticks"), (True, "Tensors")):
        for degrees, least in _RESOLVED.items():
            bundles = [straight(10), straight(10 + degrees)]
            series = [simulate_bundles(bundles, seed=n, as_tensors=as_tensors) for n in range(2)]
            share = np.mean([measures.resolved_share(x, measures.fit(x), bundles) for x in series])
            name = f"{kind} crossing at {degrees}°: voxels with both peaks within 8°"
            rows.append(at_least(name, float(share), least))
        for snr in (35, 15):
            bundles = [straight(10), straight(70)]
            series = [
                simulate_bundles(bundles, snr=snr, seed=n, as_tensors=as_tensors) for n in range(2)
            ]
            share = np.mean([measures.false_second_share(x, measures.fit(x)) for x in series])
            rows.append(at_most(f"{kind}, SNR {snr}: false second peaks, %", 100 * float(share), 3))
    bundles = [spiral(), straight(75)]
    for snr, most in ((10, 10), (35, 5)):
        fibres = measures.fit(simulate_bundles(bundles, snr=snr))
        slab = measures.central_slab(fibres)
        for number, name in enumerate(("spiral", "straight")):
            error = measures.texture_error_degrees(slab, bundles[number], [bundles[1 - number]])
            rows.append(at_most(f"SNR {snr}, {name}: the texture's error, degrees", error, most))
    noise = measures.central_slab(fibres, FibreSettings(texture="noise"))
    single = measures.central_slab(fibres, FibreSettings(kernels=1))
    pairs = {
        "Contrast across over along (peer: white noise)": [
            measures.contrast(picture, bundles[0]) for picture in (slab, noise)
        ],
        "Crossing with both arms (peer: one kernel)": [
            measures.both_arms_share(picture, bundles) for picture in (slab, single)
        ],
    }
    return rows + [
        Row(name, f"{ours:.2f}", "> peer", ours > baseline, f"{baseline:.2f}")
        for name, (ours, baseline) in pairs.items()
    ]


def scans(work_dir: Path) -> list[Row]:
    if not shutil.which("dwi2fod"):
        raise RuntimeError("This benchmark needs MRtrix3: apt-get install mrtrix3")
    default, still = work_dir / "default", work_dir / "still"
    run_kopfwerk(_DIFFUSION, default, "canon", "fused", "sagittal", stage="fibres")
    ours = run_kopfwerk(_DIFFUSION, default, "clean", stage="fibres")
    config = '[fibres]\nmotion_correction = false\nmodel = "tensor"'
    run_kopfwerk(_DIFFUSION, still, "clean", "sagittal", stage="fibres", config=config)
    rows = []
    for label in ("clean", "sagittal"):
        fa, principal = _mrtrix_tensor(label, work_dir)
        for folder in (still, default):
            mask = _read(folder, label, "desc-brain_mask") > 0
            our_fa, our_principal = (
                _read(folder, label, f"model-tensor_param-{p}_dwimap") for p in ("fa", "v1")
            )
            strong = mask & (fa > 0.4)
            angle = float(
                np.median(measures.degrees_between(our_principal[strong], principal[strong]))
            )
            r = np.corrcoef(our_fa[mask & np.isfinite(fa)], fa[mask & np.isfinite(fa)])[0, 1]
            if folder == still:
                rows.append(at_most(f"{label}: degrees from MRtrix's direction", angle, 3))
                rows.append(at_least(f"{label}: r with MRtrix's FA", r, 0.98))
            else:
                rows.append(
                    Row(
                        f"{label}: both, when only Kopfwerk corrects motion",
                        f"{angle:.2f}, {r:.3f}",
                    )
                )
    for path in sorted(default.glob("*/dwi/*_metrics.json")):
        metrics, is_wrong = json.loads(path.read_text()), "flipped" in path.name
        name = f"{path.name.partition('_desc')[0][4:]}: table repaired (coherence after that)"
        outcome = f"{metrics['table_repaired']} ({metrics['gradient_coherence']:.2f})"
        is_right = metrics["gradients_plausible"] and metrics["table_repaired"] == is_wrong
        rows.append(Row(name, outcome, str(is_wrong), bool(is_right)))
    peer = _mrtrix_chain_seconds(work_dir, _output(default, "clean", "desc-brain_mask"))
    config = '[fibres]\nsubdivision = 9\nvolume = "colour"'
    whole = run_kopfwerk(_DIFFUSION, work_dir / "whole", "clean", stage="fibres", config=config)
    shape = nib.Nifti1Image.from_filename(
        _output(work_dir / "whole", "clean", "desc-volume_lic")
    ).shape
    size = " x ".join(map(str, shape))
    return [
        *rows,
        Row(
            "clean: seconds",
            f"{ours.seconds:.1f}",
            "≤ 0.3 peer",
            ours.seconds <= 0.3 * peer,
            f"{peer:.1f}",
        ),
        at_most("clean: peak memory, GB", ours.peak_gb, 2),
        at_most(f"clean: seconds with a volume of {size}", whole.seconds, 240),
        at_most("clean: peak memory for that, GB", whole.peak_gb, 2),
    ]


def _output(folder: Path, label: str, name: str) -> Path:
    return folder / f"sub-{label}/dwi/sub-{label}_{name}.nii.gz"


def _read(folder: Path, label: str, name: str) -> Array:
    return _in_ras_order(_output(folder, label, name))


def _in_ras_order(path: Path) -> Array:
    return np.asarray(nib.as_closest_canonical(nib.load(path)).get_fdata())


def _mrtrix(*command: object) -> float:
    return run_timed([*command, "-quiet", "-force", "-nthreads", THREADS]).seconds


def _input(label: str) -> list[str]:
    stem = _DIFFUSION / f"sub-{label}/dwi/sub-{label}_dwi"
    return ["-fslgrad", f"{stem}.bvec", f"{stem}.bval", f"{stem}.nii.gz"]


def _mrtrix_tensor(label: str, folder: Path) -> tuple[Array, Array]:
    tensor, fa, vector = (folder / f"{name}.nii" for name in ("tensor", "fa", "vector"))
    _mrtrix("dwi2tensor", *_input(label), tensor)
    _mrtrix("tensor2metric", tensor, "-fa", fa, "-vector", vector)
    return _in_ras_order(fa), _in_ras_order(vector)


def _mrtrix_chain_seconds(folder: Path, mask: Path) -> float:
    """It is handed the mask, and its response is not timed."""
    response, fod, tracks = folder / "response.txt", folder / "fod.mif", folder / "tracks.tck"
    _mrtrix_tensor("clean", folder)
    _mrtrix("mrcalc", folder / "fa.nii", 0.7, "-gt", mask, "-mult", folder / "single.mif")
    _mrtrix("dwiextract", *_input("clean"), folder / "dwi.mif", "-no_bzero")
    _mrtrix(
        "amp2response", folder / "dwi.mif", folder / "single.mif", folder / "vector.nii", response
    )
    return (
        _mrtrix("dwi2fod", "csd", folder / "dwi.mif", response, fod, "-mask", mask)
        + _mrtrix("sh2peaks", fod, folder / "peaks.mif", "-num", 2, "-mask", mask)
        + _mrtrix("tckgen", fod, tracks, "-seed_image", mask, "-mask", mask, "-select", 100_000)
        + _mrtrix("tckmap", tracks, folder / "tdi.mif", "-dec", "-vox", 0.25, "-template", mask)
    )
