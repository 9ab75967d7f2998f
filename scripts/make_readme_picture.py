"""Stack two figures of a report into docs/example.webp. Usage: OUTPUT_DIR LABEL"""

import sys
from pathlib import Path

from PIL import Image

_FIGURES = ("surfacesaxial", "thickness")
_WIDTH_PX = 1400


def main(output_dir: str, label: str) -> None:
    folder = Path(output_dir, f"sub-{label}", "figures")
    rows = [Image.open(next(folder.glob(f"*_desc-{name}_T1w.webp"))) for name in _FIGURES]
    sheet, top = Image.new("RGB", (rows[0].width, sum(row.height for row in rows))), 0
    for row in rows:
        sheet.paste(row, (0, top))
        top += row.height
    sheet.thumbnail((_WIDTH_PX, sheet.height), Image.Resampling.LANCZOS)
    sheet.save(Path(__file__).parents[1] / "docs" / "example.webp", quality=85)


if __name__ == "__main__":
    main(*sys.argv[1:])
