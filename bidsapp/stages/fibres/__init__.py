"""The fibres stage: tensor maps, peaks and A-Glyph LIC pictures of one diffusion series."""

from typing import Any

from bidsapp.checks.fibres import CHECKS
from bidsapp.dataset.finding.companions import find_gradients, find_t1w
from bidsapp.dataset.finding.field_maps import find_field_images
from bidsapp.dataset.products import Gathered, Image, Product, Table, column
from bidsapp.stages.declaration import Metric, Role, Source, Stage, Steps

GRADIENTS = Role("gradient table", find_gradients, "Each part's bval and bvec", is_needed=True)
ANATOMY = Role("T1w", find_t1w, "The session's T1w, on which the pictures are drawn")
FIELD = Role(
    "field map",
    find_field_images,
    "A reversed series or field map, which shows the distortion",
    switch="fieldmaps",
)

# The validator wants a gradient table beside it, but knows none with `desc` in its name.
SERIES = Image(
    "desc-preproc_dwi.nii.gz",
    "The corrected series, without the volumes that were left out. Its bval and bvec files lie "
    "beside it",
    keys={"SkullStripped": False},
)
REFERENCE = Image("dwiref.nii.gz", "The corrected series' mean unweighted image")
SHIFT = Image(
    "desc-distortion_dwimap.nii.gz",
    "If distortion was corrected: how far each voxel's signal had moved, in mm towards higher "
    "indices of the sidecar's `Axis`",
    keys={"Units": "mm"},
)
MASK = Image(
    "desc-brain_mask.nii.gz",
    "Brain and CSF. All maps are 0 outside it",
    keys={"Type": "Brain"},
    in_bids=True,
)
TENSOR_MAP = Image(
    "model-tensor_param-{fa,md,ad,rd,v1}_dwimap.nii.gz",
    "Fractional anisotropy; mean, axial and radial diffusivity in mm²/s; and the first eigenvector",
    variants={
        "fa": column("Fractional anisotropy"),
        "md": column("Mean diffusivity", "mm^2/s"),
        "ad": column("Axial diffusivity", "mm^2/s"),
        "rd": column("Radial diffusivity", "mm^2/s"),
        "v1": column("First eigenvector, world RAS"),
    },
    measure="tensor_map.{0}",
)
PEAKS = Image(
    "model-{csd,tensor}_param-peaks_dwimap.nii.gz",
    "Six volumes: two vectors in world RAS, the stronger first, as long as their amplitude (FA for "
    "the tensor), and zeros for none",
    measure="peaks.map",
)
CSD_MAP = Image(
    "model-csd_param-{fod,tissues}_dwimap.nii.gz",
    "The fibre orientation distribution as MRtrix3 reads it, and with several shells the shares "
    "of WM, GM and CSF in the unweighted signal",
    variants={
        "fod": column("Even spherical harmonics in world RAS, in the basis of MRtrix3"),
        "tissues": column("The shares of WM, GM and CSF in the unweighted signal"),
    },
    measure="csd_map.{0}",
)
REGIONS = Image(
    "seg-aseg_dseg.nii.gz", "The table's regions, by FreeSurfer's numbers", in_bids=True
)
REGION_TABLE = Table(
    "atlas-aseg_desc-tensor_morph.tsv",
    "A row for each region of the atlas",
    {
        "index": column("FreeSurfer's label number"),
        "name": column("FreeSurfer's label name"),
        "voxels": column("The number of the series' voxels with this label"),
        "fa": column("Their median fractional anisotropy"),
        "md": column("Their median mean diffusivity", "mm^2/s"),
        "ad": column("Their median axial diffusivity", "mm^2/s"),
        "rd": column("Their median radial diffusivity", "mm^2/s"),
    },
    Gathered("tensor", tested=("fa", "md")),
    measure="tensor",
)
SLAB = Product(
    "desc-{axial,coronal,sagittal}<place>{,fused}_lic.png",
    "A-Glyph LIC: the middle slab, or one at a requested place; `fused` on the T1w. `PixelToWorld` "
    "takes (0, row, column) to RAS millimetres",
)
VOLUME = Image(
    "desc-volume_lic.nii.gz",
    "On request, A-Glyph LIC in bytes or RGB on the fine grid",
    kept="file and sidecar",
)

_DETAILS = {
    "shells": "The volumes that were used, by b-value",
    "csd_shells": "The b-values that were deconvolved",
    "csd_tissues": "The number of tissues in the deconvolution",
    "csd_smoothing": "The weight of its Laplace-Beltrami penalty",
    "field_images": "The images from which the distortion was measured",
    "slices_replaced": "The volume and slice of each that had lost signal, counted from 0",
    "tensor_bvals": "The lowest and highest weighting of the tensor fit",
    "volumes_left_out": "Derived, unknown and stray volumes, counted from 0",
    "volumes_relabelled": "Unweighted volumes that had another b-value, counted from 0",
    "table_repaired": "Whether rows of the bvec file were swapped or negated",
    "gain_corrected": "Any of steps and drift",
    "preprocessed": "Whether another program has corrected the series",
    "t1w": "The T1w that was fused",
    "pixel_mm": "The edge of a picture's pixel, in mm",
    "white_amplitude": "The amplitude that is drawn white",
}


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.fibres.steps import STEPS

    return STEPS


STAGE = Stage(
    name="fibres",
    version="0.9.0",
    extras=[
        *("fa_stop", "second_peak", "subdivision", "slab_mm", "texture", "kernels", "colour"),
        *("fusion", "axial_mm", "coronal_mm", "sagittal_mm", "volume"),
    ],
    load=_load_steps,
    modality="dwi",
    source=Source(
        "--dwi-derivatives",
        "take diffusion images from this preprocessed dataset, such as QSIPrep's",
    ),
    roles=[GRADIENTS, ANATOMY, FIELD],
    products=[
        SERIES,
        REFERENCE,
        SHIFT,
        MASK,
        TENSOR_MAP,
        PEAKS,
        CSD_MAP,
        REGIONS,
        REGION_TABLE,
        SLAB,
        VOLUME,
    ],
    metrics=[
        Metric("model", "csd or tensor"),
        Metric("sh_order", "The deconvolution's harmonic order"),
        Metric("shell", "The highest b-value that was deconvolved"),
        Metric(
            "gradients_plausible",
            "Whether the gradient table fits the image, after any repair; null if unknown",
        ),
        Metric("gradient_coherence", "The table's fibre coherence over that of the best other"),
        Metric("mask_ml", "Volume of the brain mask", "mL"),
        Metric("median_fa", "Fractional anisotropy within the mask", family="diffusion"),
        Metric("median_md", "Mean diffusivity within the mask", "mm^2/s", "diffusion"),
        Metric("crossing_percent", "The share of drawn voxels with two peaks", "%"),
        Metric("largest_voxel_mm", "The voxel's longest edge", "mm"),
        Metric("{mean,largest}_motion_mm", "The {0} displacement, if motion was corrected", "mm"),
        Metric("largest_eddy_mm", "The largest displacement by eddy currents, if corrected", "mm"),
        Metric("distortion_source", "What corrected distortion: pair, fieldmap, t1w or none"),
        Metric("{mean,largest}_distortion_mm", "The {0} shift in the mask, if corrected", "mm"),
        Metric("replaced_percent", "The share of slices that had lost signal", "%"),
        Metric("snr", "The unweighted signal over the tensor's residuals, deep in the brain"),
        *(Metric(key, text, is_detail=True) for key, text in _DETAILS.items()),
    ],
    checks=CHECKS,
    shown=["median_fa", "mean_motion_mm", "largest_motion_mm", "snr", "gradient_coherence"],
)
