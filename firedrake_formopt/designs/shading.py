"""Pictures of a solid's surface: a depth buffer, smooth shading between creases, and shadow in the hollows."""

import numpy as np
from scipy.ndimage import gaussian_filter

from ..geometry.simplices import components, neighbours, normals, summed, unit

CREASE = 42  # degrees between two facets, beyond which their shading is not blended
_OVERSAMPLING = 2
_BATCH = 2_000_000
_LIGHTS = np.array([[-0.35, 0.6, 0.72], [0.75, -0.1, 0.65]]), np.array([0.6, 0.18])  # directions and strengths


def view_from(azimuth: float, elevation: float) -> np.ndarray:
    """Rows: right, up, and towards the eye. Both angles are in degrees, and z is up."""
    a, e = np.radians([azimuth, elevation])
    eye = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0])
    return np.array([right, np.cross(eye, right), eye])


def corner_normals(points: np.ndarray, triangles: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The mean over the facets around each corner, as far as they are in one patch and have no crease between."""
    areas = normals(points, triangles)
    starts = np.arange(triangles.size)
    ends = np.roll(starts.reshape(-1, 3), -1, axis=1).ravel()
    a, b = neighbours(np.column_stack([triangles.ravel(), triangles.ravel()[ends]]))[0].T
    smooth = (unit(areas)[a // 3] * unit(areas)[b // 3]).sum(axis=1) > np.cos(np.radians(CREASE))
    a, b = (each[smooth & (patches[a // 3] == patches[b // 3])] for each in (a, b))
    fans = components(np.concatenate([[a, ends[b]], [ends[a], b]], axis=1).T, triangles.size).reshape(-1, 3)
    return unit(summed(fans, areas[:, None], fans.max() + 1))[fans]


def _rasterized(corners: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pixel the nearest triangle or -1, its barycentric coordinates, and the depth. Corners are in pixels."""
    size = shape[0] * shape[1]
    which = np.full(size, -1)
    weights = np.zeros((size, 3), np.float32)
    depth = np.full(size, -np.inf)
    low = np.ceil(corners[:, :, :2].min(axis=1)).astype(int).clip(0)
    spans = (np.floor(corners[:, :, :2].max(axis=1)).astype(int).clip(max=np.subtract(shape[::-1], 1)) - low + 1).clip(
        0
    )
    a, b = (corners[:, k, :2] - corners[:, 0, :2] for k in (1, 2))
    area = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    counts = spans.prod(axis=1) * (area > 1e-9)
    for batch in np.array_split(np.arange(len(corners)), 1 + counts.sum() // _BATCH):
        own = np.repeat(batch, counts[batch])
        y, x = np.divmod(
            np.arange(len(own)) - np.repeat(np.cumsum(counts[batch]) - counts[batch], counts[batch]), spans[own, 0]
        )
        x = x + low[own, 0]
        y = y + low[own, 1]
        dx = x - corners[own, 0, 0]
        dy = y - corners[own, 0, 1]
        s = (dx * b[own, 1] - dy * b[own, 0]) / area[own]
        t = (a[own, 0] * dy - a[own, 1] * dx) / area[own]
        inside = (s >= -1e-9) & (t >= -1e-9) & (s + t <= 1 + 1e-9)
        own = own[inside]
        pixel = (y * shape[1] + x)[inside]
        shares = np.column_stack([1 - s - t, s, t])[inside]
        near = (shares * corners[own, :, 2]).sum(axis=1)
        np.maximum.at(depth, pixel, near)
        front = near >= depth[pixel]
        which[pixel[front]] = own[front]
        weights[pixel[front]] = shares[front]
    return which.reshape(shape), weights.reshape(*shape, 3), depth.reshape(shape)


def shaded(
    corners: np.ndarray,
    directions: np.ndarray,
    colours: np.ndarray,
    patches: np.ndarray,
    pixels: int,
    shade: float = 1.0,
) -> tuple[np.ndarray, tuple[float, ...]]:
    """An RGBA image, bottom row first, and its extent. `corners` and their normal `directions` are in the view's axes.

    There are `colours` for the corners. Lines are drawn along outlines, and between `patches`.
    """
    low = corners.min(axis=(0, 1))
    extent = np.ptp(corners, axis=(0, 1))[:2]
    step = extent.max() / pixels
    low[:2] -= 2 * step
    width, height = np.ceil(extent / step).astype(int) + 4
    fine = step / _OVERSAMPLING
    which, weights, depth = _rasterized((corners - low) / fine - 0.5, (height * _OVERSAMPLING, width * _OVERSAMPLING))
    seen = which >= 0
    own = which[seen]
    weights = weights[seen]
    depth = np.where(seen, depth, depth[seen].min(initial=0)).astype(np.float32)
    n = unit(np.einsum("nk,nki->ni", weights, directions[own]))
    light = 0.3 + (n @ _LIGHTS[0].T).clip(0) @ _LIGHTS[1]
    gloss = 0.14 * (n @ unit(_LIGHTS[0][0] + (0, 0, 1))).clip(0) ** 24
    # What lies behind its surroundings is in their shadow.
    reach = pixels * _OVERSAMPLING / 45
    coarse = (slice(None, None, _OVERSAMPLING),) * 2
    around = gaussian_filter(depth[coarse], reach / _OVERSAMPLING).repeat(_OVERSAMPLING, 0).repeat(_OVERSAMPLING, 1)
    light *= 1 - 0.4 * np.tanh((around - depth)[seen].clip(0) / (2.5 * reach))
    patch = np.where(seen, patches[which], -1)
    line = np.zeros_like(seen)
    for axis in (0, 1):
        bend = np.abs(np.roll(depth, 1, axis) + np.roll(depth, -1, axis) - 2 * depth)
        line |= (patch != np.roll(patch, 1, axis)) | (patch != np.roll(patch, -1, axis)) | (bend > reach / 5)
    light *= np.where(line[seen], 0.55, 1)
    image = np.zeros((*seen.shape, 4), np.float32)
    paint = np.einsum("nk,nki->ni", weights, colours[own])
    image[seen] = np.column_stack(
        [paint * (1 + shade * (light - 1))[:, None] + shade * gloss[:, None], np.ones(len(own))]
    )
    image = image.reshape(height, _OVERSAMPLING, width, _OVERSAMPLING, 4).mean(axis=(1, 3))
    image[..., :3] /= image[..., 3:].clip(1e-9)
    return image.clip(0, 1), (low[0], low[0] + width * step, low[1], low[1] + height * step)
