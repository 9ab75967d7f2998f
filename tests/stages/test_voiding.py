"""What findings void: in records of this release and earlier ones, in files and in groups."""

import json
from dataclasses import asdict, replace
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest

from benchmarks.group import read_table
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.parcellations import load_parcellation
from bidsapp.checks import change as of_change
from bidsapp.checks import cortex as of_cortex
from bidsapp.checks import mri_files, quality
from bidsapp.checks import tissue as of_tissue
from bidsapp.checks.companions import PARTIAL_FLAIR
from bidsapp.cli import main
from bidsapp.dataset.format_1 import _upgraded_findings
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.void_values import VoidingReader
from bidsapp.dataset.writing.cifti import dense_scalar_bytes
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.gifti import shape_xml
from bidsapp.dataset.writing.ledger import FileLedger
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.mosaic import simulate_section
from bidsapp.stages import cortex, tissue
from bidsapp.stages.cortex.parcels import regional_rows
from bidsapp.stages.registry import STAGES
from bidsapp.stages.voiding import Voiding

SOURCE = "sub-1/ses-{0}/anat/sub-1_ses-{0}_T1w.nii.gz"
VOLUMES = {"gm_ml": 600, "wm_ml": 500, "csf_ml": 300, "tiv_ml": 1400, "wmh_ml": 1.5}
RATINGS = {"ncr": 0.06, "res_mm": 1.0, "ripple": 0.0, "blur": 0.1}
INSULA = of_cortex.POOR_REGION_FIT.finding(
    parts=["L insula"], regions="left insula (70% of the area)"
)


def record(stage, *findings, session=1, metrics=(), **details):

    usual = {"contrasts": ["T1w", "FLAIR"], "voxel_mm": [1, 1, 1]} if stage == "tissue" else {}
    return Record(
        stage=stage,
        source=SOURCE.format(session),
        status="done",
        version="0",
        built_on=STAGES[stage].built_on,
        findings=list(map(asdict, findings)),
        metrics=(VOLUMES | RATINGS if stage == "tissue" else {}) | dict(metrics),
        details=usual | details,
    )


def as_of_0_8(one):
    findings = [{key: x[key] for key in ("code", "message", "is_warning")} for x in one.findings]
    return replace(one, findings=_upgraded_findings(findings, one.details))


def voids(*records):
    return Voiding(records, STAGES).of(records[-1])


def void_volumes(one):
    metrics = Voiding([one], STAGES).applied(one).metrics
    return {key for key in (*VOLUMES, *RATINGS) if metrics[key] is None}


def test_a_clean_scan_with_a_flair_loses_nothing():
    assert voids(record("tissue"), record("cortex"), record("spectrum")).reasons == ()


def test_what_disease_causes_voids_nothing():
    hippocampus = {"parts": ["Left-Hippocampus"], "regions": "Left-Hippocampus (2 ml)"}
    sick = record(
        "tissue",
        of_tissue.LARGE_VENTRICLES.finding(0.12),
        of_tissue.ASYMMETRIC_BRAIN.finding(0.2),
        of_tissue.IMPLAUSIBLE_CSF.finding(0.5),
        of_tissue.IMPLAUSIBLE_REGION.finding(**hippocampus),
        of_tissue.POOR_REGION_FIT.finding(parts=["Left-Caudate"], regions="Left-Caudate (40%)"),
        checks={"tissue_share": 0.5},
    )
    thin = record(
        "cortex",
        of_cortex.ASYMMETRIC_CORTEX.finding(0.2),
        of_cortex.IMPLAUSIBLE_REGION.finding(parts=["L insula"], regions="left insula (1.5 mm)"),
        of_cortex.IMPLAUSIBLE_THICKNESS.finding(1.8, parts=["L"], side="Left", percent=2),
        checks={"left": {"too_thin_percent": 2, "too_thick_percent": 0}},
    )
    assert voids(sick, thin).reasons == voids(*map(as_of_0_8, (sick, thin))).reasons == ()


@pytest.mark.parametrize("stored", [lambda one: one, as_of_0_8])
def test_a_poor_fit_voids_a_structure_unless_it_has_shrunk(stored):
    names = ["Left-Hippocampus", "Right-Putamen"]
    found = record(
        "tissue",
        of_tissue.IMPLAUSIBLE_REGION.finding(parts=names[:1], regions=f"{names[0]} (2 ml)"),
        of_tissue.POOR_REGION_FIT.finding(parts=names, regions=" (40%), ".join([*names, ""])),
    )
    own = voids(stored(found))
    rows = [own.row("aseg", {"name": x, "volume_ml": 4}) for x in (*names, "Left-Putamen")]
    assert [row["volume_ml"] for row in rows] == [4, None, 4]
    assert void_volumes(found) == set()


@pytest.mark.parametrize(
    ("finding", "stored", "expected"),
    [
        (of_tissue.SKULL_STRIPPED.finding(), {}, {"csf_ml", "tiv_ml"}),
        (of_tissue.BRAIN_CUT_OFF.finding(700), {"cut_area_mm2": 700}, set()),
        (of_tissue.BRAIN_CUT_OFF.finding(5000), {"cut_area_mm2": 5000}, set(VOLUMES)),
        (
            of_tissue.BRAIN_CUT_OFF.finding(700),
            {"cut_area_mm2": 700, "skull_stripped": True},
            {"gm_ml"},
        ),
        (of_tissue.COARSE_VOXELS.finding(2), {"largest_voxel_mm": 2}, set()),
        (of_tissue.COARSE_VOXELS.finding(3), {"largest_voxel_mm": 3}, {"csf_ml"}),
        (PARTIAL_FLAIR.finding(0.6), {}, {"wmh_ml"}),
        (quality.BLURRED.finding(0.35), {"blur": 0.35}, {"gm_ml", "wm_ml", "csf_ml"}),
        (quality.MOTION.finding(0.035), {"ripple": 0.035, "blur": 0.2}, set()),
        (quality.MOTION.finding(0.045), {"ripple": 0.045, "blur": 0.4}, set(VOLUMES)),
        (quality.MOTION.finding(0.1), {"ripple": 0.1}, set(VOLUMES)),
        (quality.NOISY.finding(ncr=0.25), {"ncr": 0.25}, {"csf_ml"}),
        (mri_files.SHEARED_VOXELS.finding(5), {}, set()),
        (mri_files.SHEARED_VOXELS.finding(15), {}, set(VOLUMES)),
        (mri_files.HANDEDNESS_CONFLICT.finding(), {}, set()),
    ],
)
def test_a_finding_voids_the_volumes_that_it_makes_wrong_and_no_rating(finding, stored, expected):
    assert void_volumes(record("tissue", finding, metrics=stored)) == expected


@pytest.mark.parametrize(
    ("ripple", "defects", "is_void"), [(0.04, 60, True), (0.04, 40, False), (0.0, 60, False)]
)
def test_many_defects_void_the_thickness_only_after_motion(ripple, defects, is_void):
    moved = record("tissue", metrics={"ripple": ripple})
    surfaces = record("cortex", metrics={"left_defects": defects, "right_defects": defects})
    assert Voiding([moved, surfaces], STAGES).of(surfaces).has("cortex.thickness_mm") == is_void


def test_without_a_flair_the_lesion_volume_is_void():
    assert void_volumes(record("tissue", contrasts=["T1w"])) == {"wmh_ml"}


def test_doubt_about_the_sides_reaches_later_stages_and_spares_the_totals():
    records = record("tissue", mri_files.HANDEDNESS_CONFLICT.finding()), record("cortex")
    given = {"thickness_mm": 2.5, "left_thickness_mm": 2.4, "left_defects": 20}
    assert voids(*records).metrics("cortex", given) == given | {"left_thickness_mm": None}
    assert voids(*records, record("spectrum")).has("spectrum.left_radius_power", ["L"])
    from_freesurfer = replace(record("spectrum"), built_on=[])
    assert voids(*records, from_freesurfer).reasons == ()


@pytest.mark.parametrize("stored", [lambda one: one, as_of_0_8])
def test_a_hemisphere_takes_the_totals_with_it_and_a_region_does_not(stored):
    given = {"area_mm2": 2, "left_area_mm2": 1, "right_area_mm2": 1}
    defects = of_cortex.MANY_DEFECTS.finding(300, parts=["L"], side="Left")
    kept = voids(stored(record("cortex", defects))).metrics("cortex", given)
    assert kept == {"area_mm2": None, "left_area_mm2": None, "right_area_mm2": 1}
    own = voids(stored(record("cortex", INSULA)))
    assert own.metrics("cortex", given) == given
    rows = [own.row("parcels", row | {"area_mm2": 1}) for row in regional_rows({})]
    assert [(x["hemi"], x["name"]) for x in rows if x["area_mm2"] is None] == [("L", "insula")]


@pytest.mark.parametrize(
    ("voxel_mm", "is_void"), [((1, 1, 1.5), True), ((2, 2, 2), False), ((3, 3, 3), True)]
)
def test_thick_slices_void_the_thickness_and_not_the_area(voxel_mm, is_void):
    coarse = record("cortex", of_cortex.COARSE_VOXELS.finding(size=""))
    own = voids(record("tissue", voxel_mm=voxel_mm), coarse)
    assert (own.has("cortex.thickness_mm"), own.has("cortex.area_mm2")) == (is_void, False)


def followed(*findings, moved=0):
    """The void metrics of each of three sessions, of which one may be ruined."""
    given = {"gm_ml": 1, "gm_change_percent": 1, "gm_percent_per_year": 1, "first_session": "ses-1"}
    ruin = {"metrics": {"ripple": 0.1}}
    tissues = [
        record("tissue", quality.MOTION.finding(0.1), session=n, **ruin)
        if n == moved
        else record("tissue", session=n)
        for n in (1, 2, 3)
    ]
    stored = list(map(asdict, findings))
    shares = [{"source": one.source, "findings": stored, "metrics": given} for one in tissues]
    whole = replace(record("change", *findings, shares=shares), source="sub-1/anat")
    shown = Voiding([*tissues, whole], STAGES).applied(whole).details["shares"]
    return [{key for key, value in one["metrics"].items() if value is None} for one in shown]


def test_a_ruined_session_voids_what_is_counted_from_it():
    rate, signed = {"gm_percent_per_year"}, {"gm_percent_per_year", "gm_change_percent"}
    assert followed() == [set()] * 3
    assert followed(moved=3) == [rate, rate, signed | {"gm_ml"}]
    assert followed(moved=1) == [signed | {"gm_ml"}, signed, signed]
    assert followed(of_change.GUESSED_ORDER.finding(order="")) == [signed] * 3


def write_maps_and_tables(folder, own=None):
    """Ones, in a product of each kind. Without voids of its `own`, as an earlier release did."""
    scan, ledger = (
        Scan(folder, PurePosixPath(SOURCE.format(1))),
        FileLedger(folder, folder / "l.json"),
    )
    products = [*tissue.STAGE.products, *cortex.STAGE.products]
    writer, frame = DerivativeWriter(ledger, scan, products, {}, []), Frame(np.eye(4), 4, (1, 1, 1))
    writer.image(tissue.SMALL_MODULATED, np.ones((4, 4, 4), np.float32), frame)
    writer.table(cortex.REGION_TABLE, [row | {"area_mm2": 1.0} for row in regional_rows({})])
    parcels = [
        (x, name) for x in SIDES for name in load_parcellation("Schaefer100", x).names.values()
    ]
    rows = [{"hemi": hemi, "name": name, "area_mm2": 1.0} for hemi, name in parcels]
    writer.table(cortex.PARCEL_TABLE("Schaefer100"), rows)
    for hemi in SIDES:
        writer.file(cortex.SMOOTHED_MAP(hemi, "thickness"), shape_xml(np.ones(10242), hemi, "a"))
    ones = {hemi: np.ones(load_fslr(hemi).cortex.sum()) for hemi in SIDES}
    writer.file(cortex.FSLR_MAP("thickness"), dense_scalar_bytes(ones, "thickness"))
    if own:
        writer.void(own)
    ledger.commit()
    return scan, products


@pytest.mark.parametrize("is_earlier", [False, True])
def test_a_void_region_is_missing_in_tables_and_maps_of_any_atlas(tmp_path, is_earlier):
    own = voids(record("tissue", of_tissue.FOLDED_WARP.finding(-1)), record("cortex", INSULA))
    scan, products = write_maps_and_tables(tmp_path, None if is_earlier else own)
    by_template = {one.template: own for one in products if is_earlier}
    reader = VoidingReader(tmp_path, scan, products, [], voids=by_template)

    assert np.isnan(reader.image(tissue.SMALL_MODULATED).data).all()
    table = reader.table(cortex.REGION_TABLE)
    assert table["area_mm2"].count(None) == 1
    assert table["name"][table["area_mm2"].index(None)] == "insula"
    average = load_average("L")
    insula = average.labels == next(n for n, name in average.names.items() if name == "insula")
    left, right = (reader.gifti(cortex.SMOOTHED_MAP(x, "thickness"))[0] for x in SIDES)
    assert (np.isnan(left) == insula).all()
    assert (right == 1).all()
    parcels = reader.table(cortex.PARCEL_TABLE("Schaefer100"))
    lost = [
        x
        for x in zip(parcels["hemi"], parcels["name"], parcels["area_mm2"], strict=True)
        if not x[2]
    ]
    assert 1 < len(lost) < 8
    assert {hemi for hemi, _, _ in lost} == {"L"}
    assert any("FrOperIns" in name for _, name, _ in lost)


def test_a_void_region_is_missing_on_fslr(tmp_path):
    write_maps_and_tables(tmp_path, voids(record("cortex", INSULA)))
    values = nib.load(next(tmp_path.rglob("*.dscalar.nii"))).get_fdata()[0]
    left, right = np.split(np.isnan(values), [load_fslr("L").cortex.sum()])
    # The insula has about 3 % of a hemisphere's vertices.
    assert 0.02 < left.mean() < 0.05
    assert not right.any()


def test_a_section_without_a_centre_has_no_measures_about_it(tmp_path):
    files = {}
    for label in "12":
        files |= section_files(
            f"sub-{label}/micr/sub-{label}_sample-1_BF", simulate_section(400, seed=1)
        )
    write_simulated_dataset(tmp_path / "bids", files)
    for path in tmp_path.glob("bids/sub-2/micr/*.json"):
        keys = json.loads(path.read_text())
        placed = ("PinWheel", "ExclusionRadius")
        path.write_text(json.dumps({x: one for x, one in keys.items() if not x.startswith(placed)}))
    for level in ("participant", "group"):
        assert main([str(tmp_path / "bids"), str(tmp_path / "out"), level, "--nprocs", "1"]) == 0

    out = tmp_path / "out"
    assert read_records(out, "2")[0].metrics["contour_radius_um"] > 0
    written = json.loads(next(out.glob("sub-2/micr/*_metrics.json")).read_text())
    assert (written["contour_radius_um"], written["sholl_peak"]) == (None, None)
    assert written["length_um"] > 0
    assert written["whole_arbor"] is False
    assert "no_centre" in [one["code"] for one in written["voided"]]
    cells = read_table(next(out.glob("sub-2/micr/*pinwheel_morph.tsv")))
    assert {row["length_um"] for row in cells} == {"n/a"}
    assert cells[-1]["sector"] == "23"
    radii = [row["contour_radius_um"] for row in read_table(out / "group_axons.tsv")]
    assert [one == "n/a" for one in radii] == [False, True]
    reason = "n/a because of <code>no_centre</code>"
    assert [reason in (out / f"sub-{x}.html").read_text() for x in "12"] == [False, True]
