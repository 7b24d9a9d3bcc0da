"""The page report.html: a run's task, result and provenance in one file that needs no network.

`folder.RunFolder` builds an `HtmlReport` from the run's summary and pictures. Images are embedded as base64, and a 3D
design gets an interactive Plotly viewer whose script is embedded too. Every text passes through `_text`, which escapes
it, so that a user's names cannot act as HTML.

A figure is a named result, such as the mass or the peak stress, and a limit is a constraint in the model's own units.
The summary's entry "fitted" has both as they were computed on a body-fitted mesh of the final design.
"""

import base64
import html
import importlib.util
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..designs import scenes
from ..designs.atomic import SIGNATURE
from ..designs.pictures import Figure
from ..designs.records import Fitting
from ..geometry.arrays import MeshArrays
from ..optimizers.method import Json
from ..physics.reported import Symbol
from ..physics.structure.places import vector_text
from .fitted import LimitFigure
from .views import BestDesign

# The browser itself refuses whatever the page might fetch.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1f26; max-width: 980px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #d5d9e0 }
table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums }
td, th { text-align: left; vertical-align: top; padding: 0.2em 1.4em 0.2em 0 }
td { max-width: 50em; overflow-wrap: break-word }
td:first-child { min-width: 6em }
th { color: #5f6368; font-weight: 500; border-bottom: 1px solid #e6e8ec }
img { max-width: 100%; max-height: 900px }
pre { background: #f3f4f6; padding: 0.7em; white-space: pre-wrap; overflow-wrap: anywhere }
.good, .bad { padding: 0.5em 0.8em; border-left: 4px solid #2ca02c; background: #f0f8f0 }
.bad { border-color: #d62728; background: #fdf1f1 }
.remark { color: #5f6368 }
"""


@dataclass(frozen=True)
class Contents:
    """What a report shows beside the run's summary.

    `facts` (pairs of a label and a text) and `symbols` (the supports and loads, drawn in the design `space`) describe
    the task as it was understood. `limits` are the constraints as the optimizer evaluated them.
    """

    title: str
    command: str
    files: dict[str, str]  # the checksum of each input file of the mesh, by path
    facts: Sequence[tuple[str, str]]
    symbols: Sequence[Symbol]
    space: MeshArrays
    best: BestDesign
    limits: Sequence[LimitFigure]


def _text(value: object) -> str:
    """Format a value as escaped HTML text, a float with six significant digits."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return "none" if value is None else html.escape(str(value))


def _paragraph(text: str, kind: str = "remark") -> str:
    return f'<p class="{kind}">{_text(text)}</p>'


def _table(rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    lines = ["".join(f"<th>{_text(cell)}</th>" for cell in head)] if head else []
    lines += ["".join(f"<td>{_text(cell)}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _image(png: bytes, description: str) -> str:
    return f'<p><img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}"></p>'


def _as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _viewer(name: str, scene: scenes.Scene) -> str:
    """The HTML of an interactive 3D view. Each "<" in its data is escaped, so that no name can end the script."""
    data = json.dumps(scene, separators=(",", ":")).replace("<", "\\u003c")
    return f'<div id="{name}"></div>\n<script>Plotly.newPlot("{name}", {data});</script>'


def _plotly() -> str | None:
    """Read plotly.js from the Python package, if that is installed. Importing the package would take a second."""
    spec = importlib.util.find_spec("plotly")
    if not (spec and spec.origin):
        return None
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


class HtmlReport:
    """Builds the page. Each private method yields the HTML of one section.

    `summary` is the content of summary.json, and `fitting` the body-fitted mesh with its solution, if there is one.
    `pictures` are the PNG files of the design and of the history.
    """

    def __init__(self, contents: Contents, summary: Json, fitting: Fitting | None, pictures: Sequence[bytes]) -> None:
        self._contents = contents
        self._summary = summary
        self._fitted: Json = summary.get("fitted", {})
        self._fitting = fitting
        self._design_picture, self._history_picture = pictures
        self._script = _plotly() if contents.space.dim == 3 else None

    def html(self) -> str:
        title = _text(self._contents.title)
        head = [
            '<!DOCTYPE html>\n<html lang="en"><head>',
            f'<meta charset="utf-8"><meta name="generator" content="{SIGNATURE}">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style>",
            f"<script>{self._script}</script></head>" if self._script else "</head>",
        ]
        sections = (self._verdict(), self._task(), self._limits(), self._design(), self._reactions(), self._history())
        body = [f"<body><h1>{title}</h1>", *(line for section in sections for line in section), *self._provenance()]
        return "\n".join([*head, *body, "</body></html>\n"])

    def _verdict(self) -> Iterator[str]:
        """Why the run stopped, and its warnings."""
        summary = self._summary
        stopped = summary["stopped"]
        ending = f"{stopped[0].upper()}{stopped[1:]}. This is the design of iteration {summary['best_iteration']}."
        yield _paragraph(ending, "good" if summary["converged"] else "bad")
        if "error" in self._fitted:
            yield _paragraph(f"Warning: there are no fitted figures: {self._fitted['error']}", "bad")
        yield from (_paragraph(f"Warning: {text}", "bad") for text in self._fitted.get("warnings", ()))

    def _task(self) -> Iterator[str]:
        contents = self._contents
        yield from ("<h2>Task</h2>", _table(contents.facts))
        if contents.symbols and contents.space.dim == 2:
            yield _image(_as_png(scenes.task_figure(contents.space, contents.symbols)), "the supports and loads")
        elif contents.symbols and self._script:
            yield _viewer("task", scenes.task_scene(contents.space, contents.symbols))

    def _limits(self) -> Iterator[str]:
        """The constraints and the figures, from the body-fitted mesh if there is one, and else from the optimizer."""
        fitted = self._fitted
        limits = fitted.get("limits", self._contents.limits)
        yield "<h2>Result</h2>"
        if limits:
            rows = [(limit["limit"], limit["value"], "holds" if limit["holds"] else "MISSED") for limit in limits]
            yield _table(rows, ("limit", "value", ""))
        if "limits" not in fitted:
            yield _table([("cost", self._summary["cost"]), ("volume", self._summary["volume"])])
            yield _paragraph("These are the optimizer's own figures. The design was not analysed on a fitted mesh.")
            return
        remarks = fitted.get("remarks", {})
        figures = {name: value for name, value in fitted.items() if isinstance(value, float | None)}
        rows = [(name, value, remarks.get(name, "")) for name, value in figures.items()]
        if finer := fitted.get("finer"):
            place = vector_text(np.array(finer["stress_at"]))
            rows.append(("stress on a finer mesh", finer["stress"], f"at {place}, on {finer['cells']} cells"))
        yield _table(rows, ("figure", "value", ""))
        yield _paragraph(f"These are computed on the design's body-fitted mesh of {fitted['cells']} cells.")

    def _design(self) -> Iterator[str]:
        best = self._contents.best
        fitting = self._fitting
        yield "<h2>Design</h2>"
        if self._script and (fitting or best.phi.min() < 0):
            if fitting:
                stress = self._fitted.get("stress")
                scene = scenes.design_scene(
                    fitting.mesh.points, fitting.mesh.boundary_facets(), fitting.solution, stress
                )
            else:
                assert best.boundary
                scene = scenes.design_scene(best.boundary.points, best.boundary.facets, None, None)
            yield _viewer("design", scene)
            yield _paragraph("Drag to turn it, and scroll to zoom.")
        yield _image(self._design_picture, "the design")

    def _reactions(self) -> Iterator[str]:
        """The table of each support's reaction force and moment in each load case."""
        rows = []
        for name, case in self._fitted.get("cases", {}).items():
            reactions = case.get("reactions", ())
            # `vector_text` writes 0 for components below 1e-9 of its scale, so here below 1e-7 of the largest force.
            force_scale = 100 * max((np.abs(reaction["force"]).max() for reaction in reactions), default=0)
            length = float(np.ptp(self._contents.space.points, axis=0).max())
            for reaction in reactions:
                moment = vector_text(np.array(reaction["moment"]), force_scale * length)
                about = vector_text(np.array(reaction["about"]), length)
                moment = moment.strip("()") if len(reaction["moment"]) == 1 else moment
                rows.append(
                    (name, reaction["support"], vector_text(np.array(reaction["force"]), force_scale), moment, about)
                )
        if rows:
            yield from ("<h2>Reactions</h2>", _table(rows, ("load case", "support", "force", "moment", "about")))
            yield _paragraph("They are what each support exerts on the part.")

    def _history(self) -> Iterator[str]:
        yield from ("<h2>History</h2>", _image(self._history_picture, "the cost and the constraints by iteration"))
        yield _paragraph(f"{self._summary['iterations']} iterations took {self._summary['seconds']:.0f} s.")

    def _provenance(self) -> Iterator[str]:
        contents = self._contents
        yield from ("<h2>Command and versions</h2>", f"<pre>{_text(contents.command)}</pre>")
        if contents.files:
            yield _table(
                [(Path(path).name, checksum) for path, checksum in contents.files.items()], ("file", "SHA-256")
            )
        yield _table(self._summary["versions"].items())
