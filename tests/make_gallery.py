"""Draw docs/gallery.png: every built-in machine type, as `calib show` draws it.

Run it from the project's folder: python -m tests.make_gallery
"""

import io
from dataclasses import replace
from pathlib import Path

from PIL import Image

import calib
from calib.model.machine_types import machine_type_names
from tests.machines import machine

COLUMNS, DPI = 5, 55


def tile(kind):
    subject, file = replace(machine(kind), name=kind), io.BytesIO()
    figure = calib.show(subject).plot()
    for axes in figure.axes:
        axes.title.set_fontsize(22)
    figure.savefig(file, format="png", dpi=DPI)
    return Image.open(file)


if __name__ == "__main__":
    tiles = [tile(kind) for kind in machine_type_names()]
    width, height = tiles[0].size
    sheet = Image.new("RGB", (COLUMNS * width, -(-len(tiles) // COLUMNS) * height), "white")
    for index, picture in enumerate(tiles):
        sheet.paste(picture, (index % COLUMNS * width, index // COLUMNS * height))
    sheet.quantize(128, Image.Quantize.FASTOCTREE).save(Path("docs/gallery.png"), optimize=True)
