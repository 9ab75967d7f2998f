"""The fit of a FLAIR or a T2w, and the largest lesions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue import TissueResult
from bidsapp.report.doubtful_figure import draw_closeup
from bidsapp.report.face import Face
from bidsapp.report.palette import LINES
from bidsapp.report.slices import Contour, Cut, View, draw_slices
from bidsapp.volume.grid import Volume

_FIT_CUTS = (Cut("axial", 0.55), Cut("coronal", 0.45), Cut("sagittal", 0.35))
_LESION_CUTS = tuple(Cut("axial", position) for position in (0.47, 0.56, 0.65, 0.74))
_LARGEST_LESIONS = 3
# White, over the signal of WM: room for lesions in a FLAIR, and for CSF in a T2w.
_WHITE = {"FLAIR": 2.0, "T2w": 2.8}


def companion_figures(
    tissue: TissueResult, native: Callable[[Array], Volume], view: View, face: Face
) -> dict[str, Callable[[], bytes]]:
    """Undrawn, by the names that the template uses. `native` crops an image of the result."""
    figures: dict[str, Callable[[], bytes]] = {}
    for name, aligned in tissue.companions.items():
        image, wm = (
            face.hidden_in(native(aligned.image)),
            aligned.image[(tissue.wm > 0.5) & (aligned.image > 0)],
        )
        window = (0.0, _WHITE[name] * float(np.median(wm)) if wm.size else 1.0)
        draw = partial(draw_slices, image, window, view)
        white = Contour(native(tissue.wm), LINES["white"])
        figures[f"fit{name}"] = partial(draw, _FIT_CUTS, contours=[white])
        if name != "FLAIR" or not tissue.lesions:
            continue
        wmh = native(tissue.wmh)
        outline, points_mm = [Contour(wmh, LINES["pial"])], wmh.grid.points_mm(wmh.data > 0)
        figures["lesions"] = partial(draw, _LESION_CUTS, contours=outline)
        for number, lesion in enumerate(tissue.lesions[:_LARGEST_LESIONS], 1):
            nearest = np.linalg.norm(points_mm - lesion.centre_mm, axis=1).argmin()
            place = points_mm[[nearest]], tissue.warp.affine
            figures[f"lesion{number}"] = partial(
                draw_closeup, image, window, *place, contours=outline
            )
    return figures
