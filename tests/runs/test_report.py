"""report.html, as headless Chromium shows it without a network."""

import html
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from parts import ALU

import firedrake_formopt as fo

pytestmark = [
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
    pytest.mark.filterwarnings("ignore:the design buckles", "ignore:on the fitted mesh"),
]
NAME = "</script><img src=x onerror=\"document.title='ran'\"> $é_{ & <b>"


def shown(path):
    """The page once its scripts have run, and its picture."""
    picture = path.with_suffix(".png")
    command = ["chromium", "--headless", "--no-sandbox", "--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking", "--enable-logging=stderr"]
    command += [f"--user-data-dir={path.parent / 'profile'}", "--virtual-time-budget=10000", "--window-size=1100,3400"]
    command += ["--dump-dom", f"--screenshot={picture}", path.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert not re.findall(r"CONSOLE.*(?:Uncaught|Content Security Policy).*", done.stderr)
    return re.sub(r"(?s)<script.*?</script>", "", done.stdout), imread(picture)[..., :3]


def rows_of(page):
    rows = re.findall(r"(?s)<tr>(.*?)</tr>", page)
    return [[html.unescape(cell) for cell in re.findall(r"(?s)<t[dh]>(.*?)</t[dh]>", row)] for row in rows]


def report_of(part, start, folder):
    model = part.minimize(part.volume, part.stress <= 1, part.compliance <= 1e3)
    result = fo.optimize(fo.Problem(model, start), out=folder, max_iterations=0, progress=False)
    page, picture = shown(folder / "report.html")
    assert "<title>ran" not in page and 'src="x"' not in page and "<b>" not in page
    rows = {row[0]: row[1:] for row in rows_of(page)}
    assert rows["stress <= 1"] == [f"{result.fitted['stress']:.6g}", "MISSED"]
    assert rows["compliance <= 1000"] == [f"{result.fitted['compliance']:.6g}", "holds"]
    assert "Warning: on the fitted mesh" in page and rows["firedrake_formopt"] == [fo.__version__]
    return page, picture, rows


def test_a_plane_part(tmp_path):
    mesh = fo.polygon_mesh([(0, 0), (40, 0), (40, 10), (0, 10)], {NAME: [4], "end": [2]}, 1.0)
    part = fo.Structure(mesh, [fo.Clamp(NAME)], {NAME: [fo.Force("end", (0, -50))]}, **ALU)
    page, _, rows = report_of(part, fo.holes([(20, 5)], 3), tmp_path)
    support, force, moment, about = rows[NAME]
    assert repr(NAME) in support and (force, moment, about) == ("(0, 50)", "2000", "(0, 5)")
    assert "in the plane" in rows["buckling"][1] and page.count("<img") == 3


@pytest.mark.slow
def test_a_solid_part_is_drawn_with_its_stress(tmp_path):
    loads = {NAME: [fo.Force("xmax", (0, 0, -50), at=(40, 5, 5))], "weight": [fo.Gravity((0, 1e6, 0))]}
    part = fo.Structure(fo.box_mesh((30, 10, 10), 2.5), [fo.Clamp("xmin")], loads, **ALU)
    page, picture, _ = report_of(part, lambda x: 3.2 - np.hypot(x[0] - 15, x[2] - 5), tmp_path)
    assert page.count("<canvas") >= 2 and "WebGL is not supported" not in page
    assert NAME[:50] in html.unescape(page[page.index('id="task"') :].partition("<h2>")[0])
    red, green, blue = picture.transpose(2, 0, 1)
    assert ((blue > green + 0.08) & (red < 0.35)).sum() > 20_000  # the low end of the colour scale
