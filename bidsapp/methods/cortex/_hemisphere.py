"""The order of the steps for one hemisphere."""

import numpy as np

from bidsapp.anatomy.regions import summarise_hemisphere
from bidsapp.anatomy.ribbon import Ribbon, grey_white_contrast_percent
from bidsapp.anatomy.standard_meshes import resample_to_fsaverage5
from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.checks.cortex import THICKEST_MM, THINNEST_MM
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import run_parallel
from bidsapp.methods._progress import Progress
from bidsapp.methods.cortex._folding import fractal_dimension, inflate, measure_folding
from bidsapp.methods.cortex._measures import LayerWidths, measure_vertices
from bidsapp.methods.cortex._partition import HemisphereVolumes
from bidsapp.methods.cortex._registration import add_film, assign_labels, find_wall, register
from bidsapp.methods.cortex._result import Hemisphere
from bidsapp.methods.cortex._settings import CortexSettings
from bidsapp.methods.cortex._sphere import map_to_sphere
from bidsapp.methods.cortex._surfaces import extract_midthickness, offset_surface, untangle
from bidsapp.methods.cortex._thickness import layer_width_mm, measure_thickness
from bidsapp.methods.cortex._verdict import find_misfit
from bidsapp.surface.curvature import principal_curvatures
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.spheres import edge_distortion, flipped_faces
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.volume.resample import sample_points


def reconstruct_hemisphere(
    half: HemisphereVolumes,
    t1w: Volume | None,
    average: AverageHemisphere,
    world_to_template: Array,
    settings: CortexSettings,
    announce: Progress,
) -> Hemisphere:
    """Extract, register, label and measure its surfaces. With a `t1w`, measure the contrast too."""
    announce("measuring thickness", 0.03)
    label = half.label
    maps = measure_thickness(
        label.data, label.grid.voxel_to_world, method=settings.thickness_method
    )
    position = Volume(maps.position, Grid(maps.position.shape, maps.voxel_to_world))

    announce("extracting surfaces", 0.25)
    extracted = extract_midthickness(position, label)
    middle, middle_crossing = untangle(extracted.mesh)
    thickness_mm = maps.thickness_at(middle.vertices)
    (white, white_crossing), (pial, pial_crossing) = (
        untangle(offset_surface(middle, thickness_mm / 2, position, outwards), middle)
        for outwards in (False, True)
    )
    del maps, position

    announce("mapping to the sphere", 0.5)
    inflated, convexity_mm = inflate(middle)
    sphere = map_to_sphere(middle)

    announce("registering to fsaverage", 0.7)
    curvature = principal_curvatures(middle)
    wall = find_wall(middle, thickness_mm, sample_points(half.centre, white.vertices) > 0.5)
    places_mm = transform_points(world_to_template, middle.vertices)
    registered = register(sphere, convexity_mm, curvature.mean, wall, places_mm, average)
    hits = SphereLookup(average.sphere).cast(registered.sphere.vertices)
    labels = assign_labels(hits, average, add_film(wall, middle, thickness_mm, hits, average))
    cortex = labels > 0

    announce("measuring folds and regions", 0.8)
    wm = Volume(np.clip(label.data - 2, 0, 1), label.grid)
    wm_width_mm, csf_width_mm, folding, dimension = run_parallel(
        lambda: layer_width_mm(wm, white.vertices - 0.3 * white.normals()),
        lambda: layer_width_mm(half.fluid, pial.vertices + 0.3 * pial.normals()),
        lambda: measure_folding(middle),
        lambda: fractal_dimension(middle.vertices),
    )
    ribbon = Ribbon(white, pial, labels)
    widths = LayerWidths(thickness_mm, wm_width_mm, csf_width_mm)
    measures = measure_vertices(ribbon, middle, widths, curvature, folding, convexity_mm)
    if t1w is not None:
        measures["gw_contrast_percent"] = grey_white_contrast_percent(t1w, ribbon)
    resampled, smoothed = resample_to_fsaverage5(
        measures, cortex, middle, registered.sphere, hits, average, settings.smoothing_fwhm_mm
    )
    regions, summary = summarise_hemisphere(ribbon, measures, average.names)
    misfit = find_misfit(label, white.vertices, middle.vertices, thickness_mm)
    astray_mm2, whole_mm2 = (
        np.bincount(labels, measures["area_mm2"] * chosen, max(average.names) + 1)
        for chosen in (misfit, cortex)
    )
    return Hemisphere(
        faces=middle.faces,
        white=white.vertices,
        midthickness=middle.vertices,
        pial=pial.vertices,
        inflated=inflated.vertices,
        sphere=sphere.vertices,
        registered_sphere=registered.sphere.vertices,
        labels=labels,
        measures=measures,
        fsaverage5=resampled,
        fsaverage5_smoothed=smoothed,
        regions=regions,
        summary={
            **summary,
            "global_gyrification": middle.area() / folding.hull_area_mm2,
            "fractal_dimension": dimension,
            "defects": extracted.defects,
        },
        checks={
            "cut_ml": extracted.cut_ml,
            "filled_ml": extracted.filled_ml,
            "white_crossing_percent": 100 * white_crossing,
            "midthickness_crossing_percent": 100 * middle_crossing,
            "pial_crossing_percent": 100 * pial_crossing,
            "sphere_flipped_faces": int(flipped_faces(sphere).sum()),
            "registered_flipped_faces": int(flipped_faces(registered.sphere).sum()),
            "sphere_edge_distortion": edge_distortion(middle, sphere),
            "convexity_correlation": registered.correlation,
            "too_thin_percent": 100 * float((thickness_mm[cortex] < THINNEST_MM).mean()),
            "too_thick_percent": 100 * float((thickness_mm[cortex] > THICKEST_MM).mean()),
        },
        misfit={
            name: float(astray_mm2[number] / whole_mm2[number])
            for number, name in average.names.items()
            if whole_mm2[number]
        },
    )
