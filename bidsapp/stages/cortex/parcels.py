"""The regional table of any parcellation. The stage and the group level both make it here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bidsapp.anatomy.regions import summarise_regions
from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.anatomy.standard_meshes import nearest_vertices
from bidsapp.atlas.fsaverage import FIRST_INDEX, SIDES, load_average
from bidsapp.atlas.parcellations import Parcellation, standard_directions
from bidsapp.compute.arrays import Array


@dataclass(frozen=True, eq=False)
class MeasuredHemisphere:
    """A hemisphere, as far as its regions need it. Its `labels` are 0 on the medial wall."""

    hemi: str
    registered_sphere: Array
    faces: Array
    white: Array
    pial: Array
    labels: Array
    measures: Mapping[str, Array]
    _nearest: dict[int, Array] = field(default_factory=dict, init=False)

    @cached_property
    def _ribbon(self) -> Ribbon:
        return Ribbon.from_arrays(self.white, self.pial, self.faces, self.labels)

    def regions(self, atlas: Parcellation) -> dict[int, dict[str, float]]:
        """Summarise an atlas's regions. A vertex takes the label nearest to it on the sphere."""
        if (count := len(atlas.labels)) not in self._nearest:
            directions = standard_directions(count, self.hemi)
            self._nearest[count] = nearest_vertices(self.registered_sphere, directions)
        labels = atlas.labels[self._nearest[count]] * (self.labels > 0)
        return summarise_regions(self._ribbon, self.measures, labels)


def regional_rows(regions: Mapping[str, Mapping[str, Mapping[str, float]]]) -> list[dict[str, Any]]:
    """List Desikan-Killiany's rows. A hemisphere that failed keeps its rows, without values."""
    return [
        {
            "index": FIRST_INDEX[hemi] + number,
            "hemi": hemi,
            "name": name,
            **regions.get(hemi, {}).get(name, {}),
        }
        for hemi in SIDES
        for number, name in load_average(hemi).names.items()
        if number
    ]


def parcel_rows(
    atlas: Mapping[str, Parcellation], hemispheres: Mapping[str, MeasuredHemisphere]
) -> Iterator[dict[str, Any]]:
    """List the rows of any parcellation.

    A region without a vertex keeps its row, without values, as do a failed hemisphere's.
    """
    for hemi, side in atlas.items():
        rows = hemispheres[hemi].regions(side) if hemi in hemispheres else {}
        for number, name in side.names.items():
            yield {"index": number, "hemi": hemi, "name": name, **rows.get(number, {})}
