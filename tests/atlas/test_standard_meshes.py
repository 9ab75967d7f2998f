import mne
import numpy as np
import pytest

from bidsapp.anatomy.standard_meshes import nearest_vertices
from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.parcellations import load_parcellation, standard_directions
from bidsapp.surface.spheres import flipped_faces


def test_the_full_sphere_has_the_vertex_order_of_mnes_icosahedron():
    theirs = mne.surface._get_ico_surface(7)["rr"]
    np.testing.assert_allclose(standard_directions(163842, "R"), theirs, atol=1e-3)


@pytest.mark.parametrize(("hemi", "count"), [("L", 29696), ("R", 29716)])
def test_fslrs_medial_wall_lies_on_fsaverages(hemi, count):
    fslr, average = load_fslr(hemi), load_average(hemi)
    nearest = nearest_vertices(fslr.sphere.vertices, standard_directions(10242, hemi))
    assert fslr.cortex.sum() == count
    assert (fslr.cortex == (average.labels[nearest] > 0)).mean() > 0.97
    assert not flipped_faces(fslr.sphere).any()


@pytest.mark.parametrize("hemi", "LR")
def test_schaefers_visual_parcels_cover_the_calcarine_sulcus(hemi):
    atlas, average = load_parcellation("Schaefer400", hemi), load_average(hemi)
    calcarine = next(n for n, name in average.names.items() if name == "pericalcarine")
    numbers = set(atlas.labels[:10242][average.labels == calcarine])
    assert {atlas.names[n].rpartition("_")[0] for n in numbers} == {f"7Networks_{hemi}H_Vis"}
