"""Mean PinWheels and Sholl profiles of groups of animals, and the tests between two groups."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.group.columns import describe
from bidsapp.group.figures import draw_group_wheels
from bidsapp.group.protocol import acquisition_protocol, protocol_names
from bidsapp.group.relatives import family_labels
from bidsapp.group.settings import Settings
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import write_table
from bidsapp.methods.axons import half_contour_um
from bidsapp.methods.cohort.sector_scan import compare_contours, is_comparable, scan_sectors
from bidsapp.stages.axons import has_wheel, wheel_of
from bidsapp.stages.axons.figures import draw_group_sholl

# A cell of which less was analysed, summed over an animal's sections, is unknown.
_LEAST_COVERAGE = 0.25
_CONTOUR_COLUMNS = {
    "share": {"Description": "The share of the length inside each animal's contour"},
    "outer_um": {
        "Description": "The edge of the last ring that is whole in all animals",
        "Units": "um",
    },
    "people": {"Description": "The animals in both groups"},
    "distance_um": {
        "Description": "Between the groups' mean contours: the differences of their Fourier "
        "descriptors, each over its order plus one",
        "Units": "um",
    },
    "p": {"Description": "The share of all labellings of the animals with a distance as large"},
}


class _Animals(NamedTuple):
    """The animals of two groups, each with its mean PinWheel.

    `length_um` is (animals, rings, 24). `protocols` name all those of an animal's sections.
    """

    length_um: Array
    is_second: Mask
    families: Array
    protocols: Array

    def of(self, chosen: Mask) -> "_Animals":
        return _Animals(*(values[chosen] for values in self))


def draw_sholl(study: Study, column: str) -> bytes | None:
    """Draw each animal's mean Sholl profile, from the sections that have a real centre."""
    entries = [
        entry
        for entry in study.usable("axons")
        if _details(entry).get("sholl_about") in ("given centre", "cell body")
        and _has(entry, "sholl_radius_um")
    ]
    steps_um = {_details(entry)["settings"]["sholl_um"] for entry in entries}
    if len(steps_um) > 1:
        study.warn("The sections' Sholl profiles have different circles, so they are not averaged.")
    if len(steps_um) != 1:
        return None
    count = max(len(_details(entry)["sholl_crossings"]) for entry in entries)
    groups: dict[str, dict[str, list[Array]]] = {}
    for entry, group in zip(entries, study.texts(column, entries), strict=True):
        crossings = _details(entry)["sholl_crossings"]
        sections = groups.setdefault(group or "all", {}).setdefault(entry.scan.participant, [])
        sections.append(np.pad(crossings, (0, count - len(crossings))))
    means = {
        group: np.array([np.mean(profiles, axis=0) for profiles in animals.values()])
        for group, animals in sorted(groups.items())
    }
    return draw_group_sholl(steps_um.pop() * np.arange(1, count + 1), means)


def compare_axons(study: Study, column: str, settings: Settings) -> dict[str, Any] | None:
    """Average and test the groups' PinWheels, write the tables, and return the report's part."""
    entries = [entry for entry in study.usable("axons") if has_wheel(_details(entry))]
    if not entries:
        return None
    if len(entries) < len(study.usable("axons")):
        study.warn(
            "Sections without a PinWheelCentre, or whose contour is n/a, are left out of the "
            "group PinWheels."
        )
    wheels = {wheel_of(_details(entry)) for entry in entries}
    if len(wheels) > 1:
        study.warn(
            "The sections' PinWheels have different rings or contours, so they are not averaged."
        )
        return None
    ((ring_um, rings, share),) = wheels
    sections: dict[str, list[Entry]] = {}
    for entry in entries:
        sections.setdefault(entry.scan.participant, []).append(entry)
    length_um = np.array([_mean_wheel(of_animal, ring_um) for of_animal in sections.values()])
    groups = np.array([study.texts(column, of_animal)[0] for of_animal in sections.values()])
    names = [name for name in np.unique(groups).tolist() if name] or [""]
    radii_um = np.arange(rings) * ring_um
    in_annulus = (radii_um >= settings.inner_um) & (radii_um + ring_um <= settings.outer_um)
    # Only cells that all animals have may count for their totals.
    totals_um = length_um[:, np.isfinite(length_um).all(axis=0)].sum(axis=1)
    percent = 100 * length_um / np.maximum(totals_um, 1e-9)[:, None, None]
    means = {
        f"{name or 'all'}, n = {(groups == name).sum()}": percent[groups == name].mean(axis=0)
        for name in names
    }

    rows, contours = [], None
    if len(names) == 2:
        is_grouped = np.isin(groups, names)
        protocols = protocol_names(acquisition_protocol(study, "axons", entries, settings))
        of_section = dict(zip(entries, protocols, strict=True))
        animals = _Animals(
            length_um,
            groups == names[1],
            np.array(family_labels(study, [of_animal[0] for of_animal in sections.values()])),
            np.array(
                [_joined(map(of_section.__getitem__, of_animal)) for of_animal in sections.values()]
            ),
        )
        contours = _test_contours(study, animals.of(is_grouped), ring_um, share)
        by_sector = length_um[:, in_annulus].sum(axis=1)
        usable = is_grouped & np.isfinite(by_sector).all(axis=1) & (by_sector.sum(axis=1) > 0)
        if left := [
            f"sub-{label}" for label, used in zip(sections, usable, strict=True) if not used
        ]:
            study.warn(
                f"The sector scan leaves out {', '.join(left)}: no group, or no full annulus from "
                f"{settings.inner_um:g} to {settings.outer_um:g} µm. Set inner_um and outer_um "
                "under [group]."
            )
        if len(set(groups[usable])) == 2:
            units = _independent(study, animals.of(usable), by_sector[usable])
            rows = scan_sectors(*units, settings.window_sectors)
    elif len(names) > 2:
        study.warn(f"The sector scan compares two groups, but {column} has {len(names)}.")
    if rows:
        known = {
            f"{key}_mean": {"Description": f"Mean ratio in the group {name}"}
            for key, name in zip(("first", "second"), names, strict=True)
        }
        write_table(study, "sectors", describe(rows[0], known), rows)
    picture = draw_group_wheels(
        means, ring_um, _barrel_atlas(entries), rows, 15 * settings.window_sectors
    )
    strongest = sorted(rows, key=_strength)[:30]
    return {"picture": picture, "groups": names, "rows": strongest, "contours": contours}


def _independent(study: Study, animals: _Animals, values: Array) -> tuple[Array, Mask, Array]:
    """Form the exchangeable units of a permutation test: their values, group and stratum.

    A family within one group is one unit, the mean of its animals. In a family that has both
    groups, such as a litter, the animals swap only with each other.
    """
    units = []
    for family in np.unique(animals.families):
        members = np.flatnonzero(animals.families == family)
        if len(set(animals.is_second[members])) == 1:
            protocol = _joined(animals.protocols[members])
            units.append((values[members].mean(axis=0), animals.is_second[members[0]], protocol))
        else:
            strata = (f"{family}\t{protocol}" for protocol in animals.protocols[members])
            units += zip(values[members], animals.is_second[members], strata, strict=True)
    means, is_second, stratum = map(np.array, zip(*units, strict=True))
    if not is_comparable(is_second, stratum):
        study.warn(
            "The sector scan and the contours have no p: the groups cannot be told from the "
            "protocol (site, microscope or pixel size), since no animals of both share one."
        )
    return means, is_second, stratum


def _joined(protocols: Iterable[str]) -> str:
    return "; ".join(sorted(set(protocols)))


def _test_contours(
    study: Study, animals: _Animals, ring_um: float, share: float
) -> dict[str, Any] | None:
    """Test whether the groups' contours differ, and write the table.

    A contour needs whole rings, and must be drawn from the same ones in every animal.
    """
    length_um = animals.length_um
    is_whole = np.asarray(np.isfinite(length_um).all(axis=(0, 2)))
    if not length_um[:, is_whole].any(axis=(1, 2)).all():
        study.warn(
            "The contours are not compared: no ring is whole, and has axons, in all animals."
        )
        return None
    shared_um = np.where(is_whole[:, None], length_um, 0)
    contours_um = np.array([half_contour_um(wheel_um, ring_um, share)[0] for wheel_um in shared_um])
    row = {
        "share": share,
        "outer_um": float(ring_um * (np.flatnonzero(is_whole)[-1] + 1)),
        "people": len(length_um),
        **compare_contours(*_independent(study, animals, contours_um)),
    }
    write_table(study, "contours", _CONTOUR_COLUMNS, [row])
    return row


def _strength(row: dict[str, Any]) -> tuple[float, ...]:
    return (
        row["against_degrees"] is not None,
        np.nan_to_num(row["p"]),
        -abs(row["second_mean"] - row["first_mean"]),
    )


def _details(entry: Entry) -> dict[str, Any]:
    return entry.records["axons"].details


def _has(entry: Entry, metric: str) -> bool:
    """Tell whether a metric is not void. Outputs of an earlier version may lack its key."""
    return entry.records["axons"].metrics.get(metric, 0) is not None


def _mean_wheel(sections: list[Entry], ring_um: float) -> Array:
    """The length per section and whole cell, so that missing tissue does not count as empty."""
    length_um, area_um2 = (
        np.sum([_details(section)[key] for section in sections], axis=0)
        for key in ("cell_length_um", "cell_area_um2")
    )
    whole_um2 = np.pi * ring_um**2 * (2 * np.arange(len(length_um))[:, None] + 1) / 24
    return np.asarray(
        length_um * whole_um2 / np.where(area_um2 > _LEAST_COVERAGE * whole_um2, area_um2, np.nan)
    )


def _barrel_atlas(entries: list[Entry]) -> dict[str, Array]:
    """A circle for each barrel, at its mean centroid and of its mean area."""
    barrels: dict[str, list[tuple[complex, float]]] = {}
    for entry in entries:
        for name, (x, y) in _details(entry)["barrels_um"].items():
            points = np.array(x) + 1j * np.array(y)
            following = np.roll(points, -1)
            areas = (points.conj() * following).imag / 2
            if areas.sum():
                centroid = ((points + following) * areas).sum() / (3 * areas.sum())
                barrels.setdefault(name, []).append((centroid, abs(areas.sum())))
    circle = np.exp(2j * np.pi * np.arange(40) / 40)
    return {
        name: np.mean([barrel[0] for barrel in copies])
        + circle * np.sqrt(np.mean([barrel[1] for barrel in copies]) / np.pi)
        for name, copies in barrels.items()
    }
