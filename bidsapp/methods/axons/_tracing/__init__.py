"""Step 2: filter the image tile by tile, and thin what looks like a tube to centre lines."""
