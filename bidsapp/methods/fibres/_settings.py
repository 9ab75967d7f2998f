"""The parameters that users may change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bidsapp.methods._parameters import (
    require_choice,
    require_flag,
    require_number,
    require_whole_number,
)


@dataclass(frozen=True, kw_only=True)
class FibreSettings:
    """The settings of the model and of the pictures.

    The defaults suit every ordinary scan of a human brain.

    Attributes
    ----------
    b0_threshold : float
        Volumes with b up to this, in s/mm², count as unweighted.
    motion_correction, denoising : bool
        Denoising is dipy's MP-PCA, and takes a minute or more.
    model : {"auto", "csd", "tensor"}
    fa_stop : float
        No fibre is drawn below this fractional anisotropy.
    second_peak : float
        The least amplitude of a second peak, as a share of the first.
    subdivision : int
        Pixels per voxel edge. 0 takes 10, or fewer for voxels under about 2 mm.
    slab_mm : float
        The thickness of a slab.
    texture : {"glyphs", "noise"}
        White noise is the baseline of plain line integral convolution.
    kernels : {2, 1}
        With one, only the stronger peak is followed.
    colour : {"rgb", "hsb"}
    fusion : {"weighted", "bright", "none"}
        With the T1w. "weighted" is the thesis's, and "bright" does not dim the colour twice.
    axial_mm, coronal_mm, sagittal_mm : sequence of float
        World coordinates of further slabs for the stage to write.
    volume : {"none", "grey", "colour"}
        Whether the stage writes the whole fine volume.
    """

    b0_threshold: float = 50.0
    motion_correction: bool = True
    denoising: bool = False
    model: str = "auto"
    fa_stop: float = 0.1
    second_peak: float = 0.3
    subdivision: int = 0
    slab_mm: float = 1.0
    texture: str = "glyphs"
    kernels: int = 2
    colour: str = "rgb"
    fusion: str = "weighted"
    axial_mm: Sequence[float] = ()
    coronal_mm: Sequence[float] = ()
    sagittal_mm: Sequence[float] = ()
    volume: str = "none"

    def __post_init__(self) -> None:
        require_number(self, "b0_threshold", 0, 300)
        require_flag(self, "motion_correction")
        require_flag(self, "denoising")
        require_choice(self, "model", ("auto", "csd", "tensor"))
        require_number(self, "fa_stop", 0, 0.9)
        require_number(self, "second_peak", 0.05, 1)
        require_whole_number(self, "subdivision", 0, 20)
        require_number(self, "slab_mm", 0.1, 10)
        require_choice(self, "texture", ("glyphs", "noise"))
        require_whole_number(self, "kernels", 1, 2)
        require_choice(self, "colour", ("rgb", "hsb"))
        require_choice(self, "fusion", ("weighted", "bright", "none"))
        require_choice(self, "volume", ("none", "grey", "colour"))
        for name in ("axial_mm", "coronal_mm", "sagittal_mm"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple) or not all(
                type(value) in (int, float) and math.isfinite(value) for value in values
            ):
                raise ValueError(f"{name} must be a list such as [-10, 12.5], got {values!r}.")
