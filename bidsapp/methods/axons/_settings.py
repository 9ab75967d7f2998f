"""The parameters that users may change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bidsapp.methods._parameters import require_choice, require_number, require_whole_number


def _quadrants() -> dict[str, Sequence[float]]:
    return {f"towards{angle}": (angle - 45, angle + 45, 250, 750) for angle in (0, 90, 180, 270)}


@dataclass(frozen=True, kw_only=True)
class AxonSettings:
    """The parameters of tracing and measuring.

    The defaults suit axons of up to 4 µm, in pixels of up to 0.5 µm.

    Attributes
    ----------
    polarity : {"auto", "dark", "bright"}
        Of the axons.
    channel : str or int
        "auto", "red", "green", "blue", or a number from 0. The stage uses it when reading.
    fusion : {"auto", "focus", "maximum"}
        Of a stack's planes. "auto" takes the maximum for microscopes that section optically.
    widest_um : float
        Anything wider is background.
    contrast : float
        The least contrast to the local mean, as a share of the brightest axons'.
    noise_floor : float
        The same, in standard deviations of the background.
    gap_um, spur_um, shortest_um : float
        Ends are joined across this gap. Shorter side branches and whole traces are removed.
    ring_um, rings
        The PinWheel's rings.
    segments : mapping
        Segments of interest by name: first and last angle in degrees, inner and outer radius.
    annotations : {"exclude", "keep"}
        What becomes of scale bars and lettering that were drawn into the image.
    method : {"tubes", "broser"}
        "broser" is the thesis's chain of top-hat, local threshold and thinning.
    cell_bodies : {"exclude", "keep"}
        What becomes of round things wider than `widest_um`. The method "broser" keeps them.
    sholl_um : float
        The distance between the circles of the Sholl profile.
    contour_share : float
        The share of the PinWheel's length that lies inside its contour.
    """

    polarity: str = "auto"
    channel: str | int = "auto"
    fusion: str = "auto"
    widest_um: float = 5.0
    contrast: float = 0.019
    noise_floor: float = 2.5
    gap_um: float = 6.0
    spur_um: float = 2.0
    shortest_um: float = 7.0
    ring_um: float = 50.0
    rings: int = 21
    segments: Mapping[str, Sequence[float]] = field(default_factory=_quadrants)
    annotations: str = "exclude"
    method: str = "tubes"
    cell_bodies: str = "exclude"
    sholl_um: float = 10.0
    contour_share: float = 0.5

    def __post_init__(self) -> None:
        require_choice(self, "polarity", ("auto", "dark", "bright"))
        if isinstance(self.channel, str):
            require_choice(self, "channel", ("auto", "red", "green", "blue"))
        else:
            require_whole_number(self, "channel", 0, 99)
        require_choice(self, "fusion", ("auto", "focus", "maximum"))
        require_choice(self, "annotations", ("exclude", "keep"))
        require_choice(self, "method", ("tubes", "broser"))
        require_choice(self, "cell_bodies", ("exclude", "keep"))
        require_number(self, "sholl_um", 1, 1000)
        require_number(self, "contour_share", 0.01, 0.99)
        require_number(self, "widest_um", 1, 20)
        require_number(self, "contrast", 0, 0.5)
        require_number(self, "noise_floor", 1, 20)
        require_number(self, "gap_um", 0, 10)
        require_number(self, "spur_um", 0, 20)
        require_number(self, "shortest_um", 0, 200)
        require_number(self, "ring_um", 1, 1000)
        require_whole_number(self, "rings", 1, 200)
        if not isinstance(self.segments, Mapping) or not all(
            isinstance(limits, list | tuple)
            and [type(value) in (int, float) for value in limits] == [True] * 4
            and limits[0] < limits[1] <= limits[0] + 360
            and 0 <= limits[2] < limits[3]
            for limits in self.segments.values()
        ):
            raise ValueError(
                "segments must give two rising angles and two rising radii by name, as in "
                f"{{ E1 = [195, 270, 500, 750] }}, got {self.segments!r}."
            )
