"""The public `export`: a stored run's design in a format for other programs, or its history as an animation."""

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..designs.writers import FORMATS, NO_THICKNESS, suffix_of, writing
from ..errors import InputError
from ..parallel.collective import on_root
from . import checkpoint, series

# The timing of an animation, in milliseconds.
_ANIMATION_MS = 5000  # aimed at for all frames together
_SHORTEST_FRAME_MS = 60
_LONGEST_FRAME_MS = 400
_FINAL_FRAME_MS = 2000


def export(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    thickness: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Write the design of the run in `folder` to the file `path`, in the format of its extension.

    The formats are those of `Design.export`, and .gif for an animation of the whole run. A 2D design's STL is
    `thickness` thick; by default as thick as its `Structure`, or else a tenth of the domain's shorter side. The call is
    collective over `comm`, whose rank 0 writes.
    """

    def write() -> None:
        suffix = suffix_of(Path(path), (*FORMATS, ".gif"))
        source = checkpoint.path_in(folder)
        saved = checkpoint.read(source)
        if suffix == ".gif" and thickness is None:
            _animate(source.parent, saved, Path(path))
        elif suffix == ".gif":
            raise InputError(NO_THICKNESS)
        else:
            saved.design().export(path, thickness=thickness)

    on_root(comm, write)


def _animate(folder: Path, saved: checkpoint.Checkpoint, path: Path) -> None:
    """Draw each frame of the run's ParaView series, and save the pictures as a looping GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    from ..designs.pictures import design_figure

    images = []
    mesh = saved.mesh
    extent = np.concatenate([mesh.points, saved.moving.last.points]) if saved.moving else mesh.points
    for iteration, file in series.frames(folder):
        frame_mesh, phi = series.read_frame(file, mesh)
        figure = design_figure(frame_mesh, phi, saved.record["marks"], extent=extent)
        figure.suptitle(f"iteration {iteration}")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    frame_ms = max(_SHORTEST_FRAME_MS, min(_LONGEST_FRAME_MS, _ANIMATION_MS // len(images)))
    with writing(path) as scratch:
        images[0].save(
            scratch,
            save_all=True,
            append_images=images[1:],
            loop=0,
            duration=[frame_ms] * (len(images) - 1) + [_FINAL_FRAME_MS],
        )
