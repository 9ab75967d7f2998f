"""A hemisphere as all its files hold it: in an order and to a precision that compress well."""

from dataclasses import replace

from bidsapp.dataset.writing.rounding import to_bits
from bidsapp.methods.cortex import Hemisphere
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.packing import in_spiral_order, rounded_vertices

# A vertex moves by 0.004 mm at most along each axis, a fiftieth of the surfaces' own error.
_STEP_MM = 1 / 128
# For surfaces that are only looked at
SHOWN_STEP_MM = 1 / 32
_STEPS_MM = {
    **dict.fromkeys(("white", "midthickness", "pial", "sphere", "registered_sphere"), _STEP_MM),
    "inflated": SHOWN_STEP_MM,
}
# Within 0.2 %, or 0.004 mm of a usual thickness
_MAP_BITS = 9


def as_stored(hemisphere: Hemisphere) -> Hemisphere:
    order, faces = in_spiral_order(Mesh(hemisphere.midthickness, hemisphere.faces))
    surfaces = {
        name: rounded_vertices(Mesh(getattr(hemisphere, name).take(order, axis=0), faces), step_mm)
        for name, step_mm in _STEPS_MM.items()
    }
    measures = {
        key: to_bits(values[order], _MAP_BITS).astype(float)
        for key, values in hemisphere.measures.items()
    }
    ordered = replace(hemisphere, faces=faces, labels=hemisphere.labels[order], measures=measures)
    return replace(ordered, **surfaces)  # type: ignore[arg-type]
