"""The pictures of the head stage."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.head import HeadResult
from bidsapp.report.face import Face
from bidsapp.report.palette import EVIDENCE, HEAD_LINES, LINES
from bidsapp.report.shading import Panel, draw_surfaces
from bidsapp.report.slices import Contour, Cut, Outline, View, draw_slices, grey_window
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume, rotation_of

_CUTS = (Cut("axial", 0.68), Cut("coronal", 0.45), Cut("sagittal", 0.45))
_SIDES = {
    "left": "From the left",
    "above": "From above, nose to the right",
    "right": "From the right",
}
_THICKNESS_MM = (1.0, 11.0)
# Times the signal of WM, so that CSF is white.
_T2W_WHITE = 2.8


def draw_head_figures(
    head: HeadResult, t1w: Volume, tissue: Volume, template_to_world: Array, t2w: Array | None
) -> dict[str, bytes]:
    """WebP pictures by the names that the stage's template uses. `tissue` is 2 in WM."""
    view, wm = View.upright(head.outer_skull, template_to_world, 16.0), tissue.data == 2
    surfaces = zip(
        (head.inner_skull, head.outer_skull, head.scalp), HEAD_LINES.values(), strict=True
    )
    face = Face.before(Volume(head.labels == 1, t1w.grid), rotation_of(template_to_world))
    outlines = [Outline(Mesh(vertices, head.faces), colour) for vertices, colour in surfaces]
    outlines[-1] = Outline(face.cut_from(outlines[-1].mesh), outlines[-1].colour)
    anatomy = Volume(as_float32(t1w.data), t1w.grid)
    window = grey_window(anatomy.data, anatomy.data[wm])
    figures = {
        "skullt1w": draw_slices(face.hidden_in(anatomy), window, view, _CUTS, outlines=outlines)
    }
    if head.aligned_pdw is not None:
        pdw = Volume(head.aligned_pdw, t1w.grid)
        black, white = grey_window(pdw.data, pdw.data[wm & (pdw.data > 0)])
        pdw = face.hidden_in(pdw)
        figures["skullpdw"] = draw_slices(pdw, (black, 1.2 * white), view, _CUTS, outlines=outlines)
        # On a PDw, all of the brain's contrast lies near the level of WM.
        contours = [Contour(Volume(as_float32(wm), t1w.grid), LINES["white"])]
        figures["pdwregistration"] = draw_slices(
            pdw, (0.55 * white, 1.15 * white), view, _CUTS, contours=contours
        )
    elif t2w is not None and head.summary["t2w_percent"]:
        window = (0.0, _T2W_WHITE * float(np.median(t2w[wm & (t2w > 0)])))
        figures["skullt2w"] = draw_slices(
            face.hidden_in(Volume(t2w, t1w.grid)), window, view, _CUTS, outlines=outlines
        )

    skull = Mesh(head.outer_skull @ rotation_of(template_to_world), head.faces)
    scale = ScalarMappable(Normalize(*_THICKNESS_MM), "turbo")
    colours = {name: np.array(to_rgb(colour)) for name, colour in EVIDENCE.items()}
    shown = head.from_pdw | head.from_t2w
    evidence = np.where(shown[:, None], colours["From a PDw or T2w"], colours["From the T1w alone"])
    evidence[head.skull_enforced | head.scalp_enforced] = colours["Gap enforced"]
    thickness = scale.to_rgba(head.skull_thickness_mm)[:, :3]
    for name, painted in (("skullthickness", thickness), ("skullevidence", evidence)):
        painted[~head.validated] = colours["Not validated"]
        panels = [Panel(skull, painted, side, title) for side, title in _SIDES.items()]
        figures[name] = draw_surfaces(
            panels, 3, (scale, "Thickness (mm)") if painted is thickness else None
        )
    return figures
