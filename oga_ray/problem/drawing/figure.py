"""The figure that every picture is drawn on."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Return the image for a notebook, which shows a plain figure only once pyplot is used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
