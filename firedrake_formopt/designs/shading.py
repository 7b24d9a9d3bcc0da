"""Pictures of a solid's surface: a depth buffer, smooth shading between creases, and shadow in the hollows.

VTK would need OpenGL, which a compute node seldom has, and matplotlib sorts whole triangles, which fails for hollows.

`LitSurface` projects the triangles orthographically, finds the nearest one at each pixel, and lights it with diffuse
and specular terms. The shadow is an ambient occlusion, estimated from the depth buffer. `pictures` gives the colours.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from ..algebra.batches import batches
from ..geometry.simplices import components, neighbours, normals, summed, unit

CREASE = 42  # degrees between two facets, beyond which their shading is not blended
_OVERSAMPLING = 2
_BATCH = 100_000  # pixels that are worked on at once
_LIGHT_DIRECTIONS = np.array([[-0.35, 0.6, 0.72], [0.75, -0.1, 0.65]])
_LIGHT_STRENGTHS = np.array([0.6, 0.18])
_AMBIENT = 0.3  # the light that reaches every facet
_GLOSS = 0.14  # the strength of the first light's specular highlight
_SHININESS = 24  # the exponent of that highlight
_OCCLUSION = 0.4  # the share of the light that the deepest hollow loses
_LINE_BRIGHTNESS = 0.55  # the share of the light that is left on an outline


def view_from(azimuth: float, elevation: float) -> np.ndarray:
    """Return a view's axes as rows: right, up, and towards the eye. Both angles are in degrees, and z is up."""
    a, e = np.radians([azimuth, elevation])
    eye = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0])
    return np.array([right, np.cross(eye, right), eye])


def corner_normals(points: np.ndarray, triangles: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """Return a unit normal at each corner of each triangle, with the shape (triangle, corner, axis).

    It is the mean over the facets around the corner, as far as they are in one patch and have no crease between.
    """
    areas = normals(points, triangles)
    directions = unit(areas)
    # Corner k starts a half-edge, which ends at the corner ends[k]. a and b are the two halves of each edge.
    ends = np.roll(np.arange(triangles.size).reshape(-1, 3), -1, axis=1).ravel()
    a, b = neighbours(np.column_stack([triangles.ravel(), triangles.ravel()[ends]]))[0].T
    is_smooth = np.einsum("ni,ni->n", directions[a // 3], directions[b // 3]) > np.cos(np.radians(CREASE))
    is_smooth &= patches[a // 3] == patches[b // 3]
    a = a[is_smooth]
    b = b[is_smooth]
    # The corners at a vertex that smooth edges join are one fan, and share a normal.
    fans = components(np.concatenate([[a, ends[b]], [ends[a], b]], axis=1).T, triangles.size).reshape(-1, 3)
    return unit(summed(fans, areas[:, None], fans.max() + 1)).astype(np.float32)[fans]


@dataclass(frozen=True)
class _Raster:
    """A depth buffer: each pixel's nearest triangle or -1, its barycentric coordinates, and its height to the eye."""

    triangles: np.ndarray
    weights: np.ndarray
    heights: np.ndarray


def _rasterized(corners: np.ndarray, height: int, width: int) -> _Raster:
    """Fill the depth buffer, by testing for each triangle the pixels in its bounding box.

    `corners` has the shape (triangle, corner, axis), in pixels.
    """
    size = height * width
    raster = _Raster(np.full(size, -1, np.int32), np.zeros((size, 3), np.float32), np.full(size, -np.inf, np.float32))
    low = np.ceil(corners[:, :, :2].min(axis=1)).astype(int).clip(0)
    high = np.floor(corners[:, :, :2].max(axis=1)).astype(int).clip(max=(width - 1, height - 1))
    spans = (high - low + 1).clip(0)
    a = corners[:, 1, :2] - corners[:, 0, :2]
    b = corners[:, 2, :2] - corners[:, 0, :2]
    area = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    counts = spans.prod(axis=1) * (area > 1e-9)
    ends = np.cumsum(counts)
    for batch in batches(int(counts.sum()), _BATCH):
        tests = np.arange(batch.start, batch.stop)  # each is a pair of a triangle and a pixel of its box
        first, last = ends.searchsorted(tests[[0, -1]], side="right")
        in_batch = np.diff(ends[first : last + 1].clip(max=batch.stop), prepend=batch.start)
        triangle = np.repeat(np.arange(first, last + 1), in_batch)
        y, x = np.divmod(tests - ends[triangle] + counts[triangle], spans[triangle, 0])
        x += low[triangle, 0]
        y += low[triangle, 1]
        dx = x - corners[triangle, 0, 0]
        dy = y - corners[triangle, 0, 1]
        # The barycentric coordinates along the sides a and b.
        s = (dx * b[triangle, 1] - dy * b[triangle, 0]) / area[triangle]
        t = (a[triangle, 0] * dy - a[triangle, 1] * dx) / area[triangle]
        inside = np.flatnonzero((s >= -1e-9) & (t >= -1e-9) & (s + t <= 1 + 1e-9))
        triangle = triangle[inside]
        pixels = (y * width + x)[inside]
        weights = np.column_stack([(1 - s - t)[inside], s[inside], t[inside]])
        heights = np.einsum("nk,nk->n", weights, corners[triangle, :, 2]).astype(np.float32)
        np.maximum.at(raster.heights, pixels, heights)
        in_front = heights >= raster.heights[pixels]
        raster.triangles[pixels[in_front]] = triangle[in_front]
        raster.weights[pixels[in_front]] = weights[in_front]
    return raster


class LitSurface:
    """A surface as it is seen along a `view`, about so many `pixels` wide or high, ready for any colours.

    Lines are drawn along its outlines, and between `patches`. `extent` is that of its images, in the view's axes.
    """

    def __init__(
        self, points: np.ndarray, triangles: np.ndarray, patches: np.ndarray, view: np.ndarray, pixels: int
    ) -> None:
        seen = points @ view.T
        used = seen[np.unique(triangles)]
        size = np.ptp(used, axis=0)[:2]
        step = size.max() / pixels
        low = used.min(axis=0) - (2 * step, 2 * step, 0)
        width, height = np.ceil(size / step).astype(int) + 4
        self.extent = low[0], low[0] + width * step, low[1], low[1] + height * step
        self._shape = height * _OVERSAMPLING, width * _OVERSAMPLING
        self._faces_eye = normals(seen, triangles)[:, 2] > 0
        directions = corner_normals(seen, triangles, patches)[self._faces_eye]
        corners = ((seen - low) * (_OVERSAMPLING / step) - 0.5)[triangles[self._faces_eye]]
        self._raster = _rasterized(corners, *self._shape)

        self._light = np.empty(len(self._raster.heights), np.float32)
        self._gloss = np.empty_like(self._light)
        for batch in batches(len(self._light), _BATCH):
            n = unit(self._interpolated(directions, batch).astype(float))
            self._light[batch] = _AMBIENT + (n @ _LIGHT_DIRECTIONS.T).clip(0) @ _LIGHT_STRENGTHS
            self._gloss[batch] = _GLOSS * (n @ unit(_LIGHT_DIRECTIONS[0] + (0, 0, 1))).clip(0.5) ** _SHININESS
        self._darken(patches[self._faces_eye], radius=pixels * _OVERSAMPLING / 45)

    def _interpolated(self, at_corners: np.ndarray, pixels: slice) -> np.ndarray:
        """Interpolate values at the triangles' corners to a range of pixels."""
        rows = at_corners.take(self._raster.triangles[pixels], axis=0)
        return np.einsum("nk,nki->ni", self._raster.weights[pixels], rows)

    def _darken(self, patches: np.ndarray, radius: float) -> None:
        """Shade what lies behind its surroundings within `radius` pixels, and draw outlines and patch borders."""
        triangles = self._raster.triangles.reshape(self._shape)
        heights = self._raster.heights.reshape(self._shape)
        heights = np.where(triangles >= 0, heights, heights[triangles >= 0].min(initial=0))
        around = gaussian_filter(heights[::_OVERSAMPLING, ::_OVERSAMPLING], radius / _OVERSAMPLING, truncate=3)
        around = around.repeat(_OVERSAMPLING, 0).repeat(_OVERSAMPLING, 1)
        self._light *= 1 - _OCCLUSION * np.tanh((around - heights).clip(0).ravel() / (2.5 * radius))
        patch = np.append(patches, -1).astype(np.int8)[triangles]
        is_line = np.zeros(self._shape, dtype=bool)
        for axis in (0, 1):
            bend = np.abs(np.roll(heights, 1, axis) + np.roll(heights, -1, axis) - 2 * heights)
            is_line |= (patch != np.roll(patch, 1, axis)) | (patch != np.roll(patch, -1, axis)) | (bend > radius / 5)
        self._light[is_line.ravel()] *= _LINE_BRIGHTNESS

    def image(self, colours: np.ndarray, shade: float = 1.0) -> np.ndarray:
        """Return the picture as RGBA bytes with the bottom row first, from RGB `colours` at each triangle's corners.

        `shade` is the strength of the lighting, from 0 for flat colours to 1.
        """
        colours = colours[self._faces_eye].astype(np.float32)
        height, width = self._shape
        rows = []
        for band in batches(height, _OVERSAMPLING * (1 + _BATCH // (_OVERSAMPLING * width))):
            pixels = slice(band.start * width, band.stop * width)
            lit = self._interpolated(colours, pixels) * (1 + shade * (self._light[pixels, None] - 1))
            covered = self._raster.triangles[pixels, None] >= 0
            samples = np.hstack([(lit + shade * self._gloss[pixels, None]) * covered, covered])
            samples = samples.reshape(-1, _OVERSAMPLING, width // _OVERSAMPLING, _OVERSAMPLING, 4)
            means = np.einsum("yaxbc->yxc", samples) / _OVERSAMPLING**2
            means[..., :3] /= means[..., 3:].clip(1e-9)
            rows.append(np.rint(255 * means.clip(0, 1)).astype(np.uint8))
        return np.concatenate(rows)
