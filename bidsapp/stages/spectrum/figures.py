"""The pictures of the spectrum stage."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.spectrum import SpectrumResult, SpectrumSettings, regression_line
from bidsapp.report.palette import HEMISPHERES
from bidsapp.report.shading import Panel, draw_surfaces
from bidsapp.report.slices import as_webp
from bidsapp.surface.mesh import Mesh

_SIGNALS = ("radius", "convexity", "curvature")
_HIGHEST_SHOWN = 300
_HIGHEST_IN_TRIANGLE = 64
_CORTEX_COLOUR = (0.93, 0.8, 0.72)


def draw_spectrum_figures(
    results: Mapping[str, SpectrumResult],
    rebuilt: Mapping[str, Mapping[int, Mesh]],
    settings: SpectrumSettings,
) -> dict[str, bytes]:
    """Draw WebP pictures, by the names that the stage's template uses."""
    panels = [
        Panel(
            mesh,
            np.array([_CORTEX_COLOUR]),
            SIDES[hemi],
            f"{SIDES[hemi].capitalize()}, up to {degree}",
        )
        for hemi, meshes in rebuilt.items()
        for degree, mesh in meshes.items()
    ]

    def plots() -> dict[str, bytes]:
        figures = {
            "power": _draw_power(results, settings),
            "cumulative": _draw_cumulative(results),
            "coefficients": _draw_triangles(results),
        }
        if all(result.histograms for result in results.values()):
            figures["projection"] = _draw_projection(results)
        return figures

    def surfaces() -> dict[str, bytes]:
        return {"rebuilt": draw_surfaces(panels, len(panels) // len(rebuilt))}

    first, second = parallel_map(lambda draw: draw(), (plots, surfaces))
    return first | second


def _three_panels(height: float = 3.5) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure((12, height), 150)
    margins = {"left": 0.075, "right": 0.985, "bottom": 0.52 / height, "top": 1 - 0.5 / height}
    panels = list(figure.subplots(1, 3, gridspec_kw={**margins, "wspace": 0.24}))
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _by_degree(axes: Axes, name: str, result: SpectrumResult) -> None:
    highest = min(result.cycles_per_cm.size - 1, _HIGHEST_SHOWN)
    ticks = [2**n for n in range(highest.bit_length())]
    axes.set(xscale="log", xlim=(1, highest), xlabel=f"Degree, for the {name}")
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())


def _draw_power(results: Mapping[str, SpectrumResult], settings: SpectrumSettings) -> bytes:
    figure, panels = _three_panels()
    first = next(iter(results.values()))
    per_degree = np.mean([result.cycles_per_cm[1] for result in results.values()])
    for axes, name in zip(panels, _SIGNALS, strict=True):
        for hemi, result in results.items():
            power = result.spectra[name].power[1 : _HIGHEST_SHOWN + 1]
            axes.plot(
                np.arange(power.size) + 1,
                power,
                color=HEMISPHERES[hemi],
                label=SIDES[hemi].capitalize(),
            )
            if line := regression_line(result.spectra[name], settings):
                ends = np.array([settings.line_from_degree, settings.line_to_degree], float)
                fitted = 10**line.intercept * ends**line.slope
                axes.plot(ends, fitted, color=HEMISPHERES[hemi], ls="--", lw=0.8)
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
        _by_degree(axes, name, first)
        above = axes.secondary_xaxis("top", xlabel="Cycles per cm")
        frequencies = np.array([0.03, 0.1, 0.3, 1, 3])
        above.set_xticks(frequencies / per_degree, [f"{value:g}" for value in frequencies])
        above.xaxis.set_minor_locator(NullLocator())
    panels[0].set_ylabel("Power")
    panels[0].legend(frameon=False, loc="lower left")
    return as_webp(figure)


def _draw_cumulative(results: Mapping[str, SpectrumResult]) -> bytes:
    figure, panels = _three_panels(3.0)
    for axes, name in zip(panels, _SIGNALS, strict=True):
        for hemi, result in results.items():
            spectrum, colour = result.spectra[name], HEMISPHERES[hemi]
            axes.plot(
                100 * spectrum.cumulative,
                color=colour,
                label=f"{SIDES[hemi].capitalize()}: {spectrum.relevant_degree}",
            )
            axes.axvline(spectrum.relevant_degree, color=colour, ls=":", ymin=0.5)
            _by_degree(axes, name, result)
        axes.legend(
            frameon=False,
            loc="lower right" if name == "radius" else "upper left",
            title="99.7 % at degree",
        )
    panels[0].set_ylabel("Cumulative power (%)")
    return as_webp(figure)


def _draw_triangles(results: Mapping[str, SpectrumResult]) -> bytes:
    """Draw the amplitudes by degree and order.

    The left hemisphere takes the place of the negative orders, which repeat the positive.
    """
    figure, panels = _three_panels(3.2)
    size = min(next(iter(results.values())).cycles_per_cm.size, _HIGHEST_IN_TRIANGLE + 1)
    for axes, name in zip(panels, _SIGNALS, strict=True):
        halves = {hemi: np.full((size, size), np.nan) for hemi in SIDES}
        for hemi, result in results.items():
            amplitudes = np.abs(result.spectra[name].coefficients[:size, :size])
            amplitudes[:, 1:] *= 2
            amplitudes[0] = 0
            np.log10(amplitudes, out=halves[hemi], where=amplitudes > 0)
        both = np.hstack([halves["L"][:, ::-1], np.full((size, 1), np.nan), halves["R"]])
        top = np.nan_to_num(both, nan=-30).max()
        extent = (-size - 0.5, size + 0.5, size - 0.5, -0.5)
        image = axes.imshow(
            both,
            "viridis",
            vmin=top - 3,
            vmax=top,
            extent=extent,
            aspect="auto",
            interpolation="nearest",
        )
        orders = np.arange(0, size, 20 if size > 40 else 5)
        axes.set_xticks(
            [*(-orders[1:] - 1), 0, *(orders[1:] + 1)], map(str, [*orders[1:], 0, *orders[1:]])
        )
        axes.set(title=name.capitalize(), xlabel="Order: left and right hemisphere")
        figure.colorbar(image, ax=axes, pad=0.02).ax.set_title("log₁₀", size=9)
    panels[0].set_ylabel("Degree")
    return as_webp(figure)


def _draw_projection(results: Mapping[str, SpectrumResult]) -> bytes:
    figure, panels = _three_panels(3.0)
    labels = {
        "hits": ("Hits along a ray", "% of rays"),
        "vertex_radius": ("Radius of the vertices (mm)", "% per mm"),
        "projected_radius": ("Radius after projection (mm)", "% per mm"),
    }
    for axes, (name, (across, up)) in zip(panels, labels.items(), strict=True):
        for hemi, result in results.items():
            shares = 100 * result.histograms[name]
            edges = np.arange(shares.size + 1) - (0.5 if name == "hits" else 0)
            axes.stairs(shares, edges, color=HEMISPHERES[hemi], label=SIDES[hemi].capitalize())
        axes.set(xlabel=across, ylabel=up)
    panels[0].legend(frameon=False)
    return as_webp(figure)
