"""A stored run in formats that other programs read."""

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..designs.writers import FORMATS, NO_THICKNESS, suffix_of, writing
from ..errors import InputError
from ..parallel.collective import on_root
from . import checkpoint, series


def export(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    thickness: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Write a run's design in a format of `Design.export`, or the whole run as an animated .gif.

    A 2D design's STL is `thickness` thick; by default as thick as its `Structure`, or else a tenth of the
    domain's shorter side.
    """

    def write() -> None:
        suffix = suffix_of(Path(path), (*FORMATS, ".gif"))
        saved = checkpoint.read(source := checkpoint.path_in(folder))
        if suffix == ".gif" and thickness is None:
            _animate(source.parent, saved, Path(path))
        elif suffix == ".gif":
            raise InputError(NO_THICKNESS)
        else:
            saved.design().export(path, thickness=thickness)

    on_root(comm, write)


def _animate(folder: Path, saved: checkpoint.Checkpoint, path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    from ..designs.pictures import design_figure

    images = []
    mesh = saved.mesh
    extent = np.concatenate([mesh.points, saved.moving.last.points]) if saved.moving else mesh.points
    for iteration, file in series.frames(folder):
        shown, phi = series.read_frame(file, mesh)
        figure = design_figure(shown, phi, saved.record["marks"], extent=extent)
        figure.suptitle(f"iteration {iteration}")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with writing(path) as scratch:
        images[0].save(
            scratch,
            save_all=True,
            append_images=images[1:],
            loop=0,
            duration=[max(60, min(400, 5000 // len(images)))] * (len(images) - 1) + [2000],
        )
