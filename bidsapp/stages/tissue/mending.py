"""Make a scan fit for segmentation: a dark background, and a brain in one piece."""

from dataclasses import replace

from bidsapp.checks.tissue import MP2RAGE, MP2RAGE_ALONE
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.anatomical import rolled
from bidsapp.dataset.reading.mri.nifti import LoadedImage, read_volume
from bidsapp.methods.tissue import TissueSettings
from bidsapp.methods.tissue._preparation.mp2rage import darken_background, has_noisy_background
from bidsapp.methods.tissue._preparation.wrapped_brain import rolls_of_brain
from bidsapp.stages.job import Job
from bidsapp.stages.tissue import SECOND_INVERSION
from bidsapp.volume.resample import Sampler


def mend_scan(job: Job[TissueSettings], scan: LoadedImage) -> tuple[LoadedImage, Array]:
    """Return the scan with a finding for each repair, and by how many voxels it was rolled."""
    scan = _with_dark_background(job, scan)
    voxels = rolls_of_brain(scan.volume, job.scan.suffix)
    return rolled(scan, voxels), voxels


def _with_dark_background(job: Job[TissueSettings], scan: LoadedImage) -> LoadedImage:
    volume, second = scan.volume, job.companion(SECOND_INVERSION)
    if not has_noisy_background(volume.data):
        if second:
            job.writer.sources.remove(second.uri)
        return scan
    signal = Sampler(volume.grid).linear(read_volume(second).volume) if second else None
    finding = MP2RAGE.found(name=second.relative.name) if second else MP2RAGE_ALONE.found()
    volume = replace(volume, data=darken_background(volume.data, signal))
    return replace(scan, volume=volume, findings=(*scan.findings, finding))
