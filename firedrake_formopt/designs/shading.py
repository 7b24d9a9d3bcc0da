"""Pictures of a solid's surface: a depth buffer, smooth shading between creases, and shadow in the hollows.

VTK would need OpenGL, which a compute node seldom has, and matplotlib sorts whole triangles, which fails for hollows.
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


def view_from(azimuth: float, elevation: float) -> np.ndarray:
    """Rows: right, up, and towards the eye. Both angles are in degrees, and z is up."""
    a, e = np.radians([azimuth, elevation])
    eye = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0])
    return np.array([right, np.cross(eye, right), eye])


def corner_normals(points: np.ndarray, triangles: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The mean over the facets around each corner, as far as they are in one patch and have no crease between."""
    areas = normals(points, triangles)
    directions = unit(areas)
    ends = np.roll(np.arange(triangles.size).reshape(-1, 3), -1, axis=1).ravel()
    a, b = neighbours(np.column_stack([triangles.ravel(), triangles.ravel()[ends]]))[0].T
    is_smooth = np.einsum("ni,ni->n", directions[a // 3], directions[b // 3]) > np.cos(np.radians(CREASE))
    is_smooth &= patches[a // 3] == patches[b // 3]
    a = a[is_smooth]
    b = b[is_smooth]
    fans = components(np.concatenate([[a, ends[b]], [ends[a], b]], axis=1).T, triangles.size).reshape(-1, 3)
    return unit(summed(fans, areas[:, None], fans.max() + 1)).astype(np.float32)[fans]


@dataclass(frozen=True)
class _Raster:
    """For each pixel: the nearest triangle or -1, the barycentric coordinates in it, and its height towards the eye."""

    triangles: np.ndarray
    weights: np.ndarray
    heights: np.ndarray


def _rasterized(corners: np.ndarray, height: int, width: int) -> _Raster:
    """Each triangle tests the pixels in its bounding box. The `corners` are in pixels."""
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
        tests = np.arange(batch.start, batch.stop)
        own = ends.searchsorted(tests, side="right")
        y, x = np.divmod(tests - ends[own] + counts[own], spans[own, 0])
        x += low[own, 0]
        y += low[own, 1]
        dx = x - corners[own, 0, 0]
        dy = y - corners[own, 0, 1]
        s = (dx * b[own, 1] - dy * b[own, 0]) / area[own]
        t = (a[own, 0] * dy - a[own, 1] * dx) / area[own]
        inside = np.flatnonzero((s >= -1e-9) & (t >= -1e-9) & (s + t <= 1 + 1e-9))
        own = own[inside]
        pixels = (y * width + x)[inside]
        weights = np.column_stack([(1 - s - t)[inside], s[inside], t[inside]])
        heights = np.einsum("nk,nk->n", weights, corners[own, :, 2]).astype(np.float32)
        np.maximum.at(raster.heights, pixels, heights)
        in_front = heights >= raster.heights[pixels]
        raster.triangles[pixels[in_front]] = own[in_front]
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
            self._light[batch] = 0.3 + (n @ _LIGHT_DIRECTIONS.T).clip(0) @ _LIGHT_STRENGTHS
            self._gloss[batch] = 0.14 * (n @ unit(_LIGHT_DIRECTIONS[0] + (0, 0, 1))).clip(0.5) ** 24
        self._darken(patches[self._faces_eye], reach=pixels * _OVERSAMPLING / 45)

    def _interpolated(self, at_corners: np.ndarray, pixels: slice) -> np.ndarray:
        rows = at_corners.take(self._raster.triangles[pixels], axis=0)
        return np.einsum("nk,nki->ni", self._raster.weights[pixels], rows)

    def _darken(self, patches: np.ndarray, reach: float) -> None:
        """What lies behind its surroundings within `reach` is in their shadow."""
        triangles = self._raster.triangles.reshape(self._shape)
        heights = self._raster.heights.reshape(self._shape)
        heights = np.where(triangles >= 0, heights, heights[triangles >= 0].min(initial=0))
        around = gaussian_filter(heights[::_OVERSAMPLING, ::_OVERSAMPLING], reach / _OVERSAMPLING, truncate=3)
        around = around.repeat(_OVERSAMPLING, 0).repeat(_OVERSAMPLING, 1)
        self._light *= 1 - 0.4 * np.tanh((around - heights).clip(0).ravel() / (2.5 * reach))
        patch = np.append(patches, -1).astype(np.int8)[triangles]
        is_line = np.zeros(self._shape, dtype=bool)
        for axis in (0, 1):
            bend = np.abs(np.roll(heights, 1, axis) + np.roll(heights, -1, axis) - 2 * heights)
            is_line |= (patch != np.roll(patch, 1, axis)) | (patch != np.roll(patch, -1, axis)) | (bend > reach / 5)
        self._light[is_line.ravel()] *= 0.55

    def image(self, colours: np.ndarray, shade: float = 1.0) -> np.ndarray:
        """RGBA in bytes, with the bottom row first, from RGB at each corner of each triangle."""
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
