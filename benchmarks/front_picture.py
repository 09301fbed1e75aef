"""The README's picture: the first test retina of unchanged_recipe.py, before and after."""

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from piece_pictures import draw_pieces
from places import DATA, ROOT
from unchanged_recipe import ARMS, places_of


def draw():
    stock, ours = (places_of("chase_db1", arm)[2] for arm in ARMS)
    if not (stock.is_dir() and ours.is_dir()):  # Kept scores spare the trainings.
        print("The README's picture stays, as its trainings are not on this machine.")
        return
    name = min(ours.glob("*.png")).name
    masks = {
        "nnU-Net": stock / "unedited" / name,
        "With nnunet-dmt": ours / name,
        "The label": DATA / "chase_db1" / name.replace(".png", "_1stHO.png"),
    }
    figure = Figure(figsize=(12, 4.35), layout="constrained")
    for axes, (title, file) in zip(figure.subplots(1, 3), masks.items(), strict=True):
        count = draw_pieces(axes, np.array(Image.open(file)) > 0)
        axes.set_title(f"{title}: {count} piece{'s' * (count != 1)}", fontsize=14)
    figure.savefig(ROOT / "docs" / "retina.png", dpi=110)


if __name__ == "__main__":
    draw()
