"""Pictures of the fields: profiles on an axis, colours on lines or surfaces, a slice in 3D."""

import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.transforms import Bbox, BboxTransform
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from PIL import Image

from ..files import replacing
from ..results import StoredRun
from . import figures
from .figures import Figure, few, label_in, labelled, legend, literal, panels, time_labels, unit_in

_PANELS = 6
_MOST_FRAMES = 100  # That are read to choose among them, or to make a film.
_SOLID: Any = {"linewidth": 4, "capstyle": "round", "antialiased": False, "rasterized": True}
# By how many corners of a simplex lie below a plane: the edges that the plane cuts, with the
# corners numbered from the lowest. A tetrahedron leaves one or two triangles, a triangle a line.
_CUT_EDGES = {
    (4, 1): [(0, 1), (0, 2), (0, 3)],
    (4, 2): [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
    (4, 3): [(0, 3), (1, 3), (2, 3)],
    (3, 1): [(0, 1), (0, 2)],
    (3, 2): [(0, 2), (1, 2)],
}


def _spanned(run: StoredRun) -> np.ndarray:
    spans = np.ptp(run.points, axis=0)
    return np.flatnonzero(spans > 1e-9 * spans.max())


def _axis_label(run: StoredRun, axis: int) -> str:
    return labelled(("rz" if run.summary.get("symmetry") else "xyz")[axis], unit_in(run, "x"))


def is_profile(run: StoredRun) -> bool:
    return len(_spanned(run)) == 1


def _limits(frames: Any) -> tuple[float, float]:
    ends = [(u.min(), u.max()) for frame in frames if (u := frame[np.isfinite(frame)]).size]
    return (np.min(ends), np.max(ends)) if ends else (0, 0)


def _norm(frames: Any) -> Normalize:
    low, high = _limits(frames)
    return Normalize(low, high if low < high else low + 1)


def _chosen(run: StoredRun, name: str, count: int, times: np.ndarray) -> dict[int, str]:
    """The frames' numbers and titles: the user's `times`, or else equal steps of change."""
    among = np.flatnonzero(np.isin(run.times, times))
    chosen = among[np.isin(run.times[among], run.summary.get("times", []))]
    if count == 1 or not 0 < len(chosen) <= figures.MOST_PANELS:
        first = int(len(among) > 1 and not is_profile(run))  # A uniform start would waste a panel.
        among = np.array(few(among[first:].tolist(), _MOST_FRAMES))
        frames = (np.nan_to_num(run.frame(k, name)) for k in among.tolist())
        change = np.cumsum([0, *(abs(b - a).mean() for a, b in itertools.pairwise(frames))])
        aims = np.linspace(0, change[-1], count)[:-1]
        chosen = among[abs(change[:, None] - aims).argmin(axis=0)]
    numbers = sorted({*chosen.tolist(), int(among[-1])})
    return dict(zip(numbers, time_labels(run.times[numbers], unit_in(run, "t")), strict=True))


def _along(run: StoredRun) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and their places, cell by cell: two nodes share the place of a jump."""
    x = run.points[:, _spanned(run)[0]]
    ends = np.take_along_axis(run.cells, x[run.cells].argsort(axis=1), axis=1)
    nodes = ends[x[ends].sum(axis=1).argsort()].ravel()
    order = nodes[np.diff(nodes, prepend=-1) != 0]
    return order, x[order]


def _profile_axes(axes: Any, run: StoredRun, ylabel: str) -> None:
    axes.set(xlabel=_axis_label(run, _spanned(run)[0]), ylabel=ylabel)
    if borders := run.summary.get("borders"):
        axes.vlines(borders, 0, 1, "gray", "dashed", lw=0.8, transform=axes.get_xaxis_transform())


def _profile(axes: Any, run: StoredRun, values: np.ndarray, **style: Any) -> Any:
    order, x = _along(run)
    return axes.plot(x, values[order], **style)[0]


def draw_fields(run: StoredRun, name: str, ax: Any = None) -> Figure:
    if not is_profile(run):
        return _draw_frames(run, name, ax)
    figure, (axes,) = panels(1, ax)
    chosen = _chosen(run, name, _PANELS, run.times)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(chosen)))
    for (number, title), shade in zip(chosen.items(), shades, strict=True):
        _profile(axes, run, run.frame(number, name), color=shade, label=title)
        if (exact := run.exact_frame(number, name)) is not None:
            label = "exact" if number == max(chosen) else ""
            _profile(axes, run, exact, color="k", linestyle=":", label=label)
    _profile_axes(axes, run, label_in(run, name))
    (ax or figure).legend(loc="best" if ax else "outside right upper")
    return figure


def overlay_profiles(runs: dict[str, StoredRun], name: str, ax: Any = None) -> Figure | None:
    """A panel for each of the first run's chosen times at which all have a frame."""
    first = next(iter(runs.values()))
    if not all(name in run.species and is_profile(run) for run in runs.values()):
        return None
    shared = functools.reduce(np.intersect1d, [run.times for run in runs.values()])
    if not shared.any():
        return None
    chosen = _chosen(first, name, 1 if ax else _PANELS, shared[shared > 0])
    figure, all_axes = panels(len(chosen), ax)
    for axes, (number, title) in zip(all_axes, chosen.items(), strict=True):
        for (label, run), colour in zip(runs.items(), figures.colours(len(runs)), strict=True):
            values = run.frame(run.times.searchsorted(first.times[number]), name)
            _profile(axes, run, values, color=colour, label=literal(label))
        axes.set_title(title)
        _profile_axes(axes, first, label_in(first, name))
    legend(ax or figure, axes.get_legend_handles_labels()[0])
    return figure


def draw_map(run: StoredRun, name: str, start: float, ax: Any = None) -> Figure:
    """Time is logarithmic from `start` on, unless that is 0."""
    figure, (axes,) = panels(1, ax)
    start *= run.times[-2] >= start
    (order, x), t = _along(run), run.times[run.times >= start]
    values = run[name][-len(t) :, order]
    for shading in ("nearest", "gouraud"):  # The first fills the pinholes of the second.
        image = axes.pcolormesh(x, t, values, shading=shading, rasterized=True)
    axes.set(xlim=x[[0, -1]], ylim=t[[0, -1]], yscale="log" if start else "linear")
    figure.colorbar(image, ax=axes, label=label_in(run, name))
    _profile_axes(axes, run, label_in(run, "t"))
    return figure


def _cut(cells: np.ndarray, heights: np.ndarray) -> Any:
    """A function from nodal values or points to those at the corners of the section at height 0."""
    corners = cells.shape[1]
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=1), axis=1)
    below = np.count_nonzero(heights[cells] <= 0, axis=1)
    edges = [cells[below == n][:, _CUT_EDGES[corners, n]].reshape(-1, 2) for n in range(1, corners)]
    a, b = np.vstack(edges).T.reshape(2, -1, corners - 1)
    share = heights[a] / (heights[a] - heights[b])
    return lambda values: values[a] + np.einsum("ij,ij...->ij...", share, values[b] - values[a])


def _middle_plane(run: StoredRun, frames: list[np.ndarray]) -> tuple[int, float]:
    """The axis across which to cut, and where: the plane on which the frames vary most."""
    points = run.points
    # Through the middle of the body or, if that misses it, of one cell.
    for centre in ((points.min(0) + points.max(0)) / 2, points[run.cells[0]].mean(axis=0)):
        centre[abs(centre) < 1e-4 * np.ptp(points, axis=0)] = 0
        cuts = [_cut(run.cells, heights) for heights in (points - centre).T]
        if any(cut(points).size for cut in cuts):
            break
    ranges = [sum(np.ptp(_limits([cut(u)])) for u in frames) for cut in cuts]
    normal = int(np.argmax(ranges * np.array([1, 1.1, 1.2])))  # A near tie goes to z.
    return normal, centre[normal]


class _View:
    """The lines or triangles that are coloured: the mesh's own, or those of a slice through it."""

    def __init__(self, run: StoredRun, frames: list[np.ndarray], pixels: int = 600):
        shown, points, note = _spanned(run), run.points, ""
        self.at_corners = lambda values: values[run.cells]
        faces = np.array(run.summary.get("fractures") or np.zeros((0, 3, points.shape[1])))
        if run.cells.shape[1] == 4:
            normal, height = _middle_plane(run, frames)
            shown = np.delete(shown, normal)
            self.at_corners = _cut(run.cells, points[:, normal] - height)
            where = f"{height:.3g} {unit_in(run, 'x') or ''}".strip()
            note = literal(f"\n(slice at {'xyz'[normal]} = {where})")
            nodes = faces[:, list(itertools.combinations(range(faces.shape[1]), 3))].reshape(-1, 3)
            faces = _cut(np.arange(len(nodes)).reshape(-1, 3), nodes[:, normal] - height)(nodes)
        self.corners, self.fractures = self.at_corners(points)[..., shown], faces[..., shown]
        self.labels = {f"{a}label": _axis_label(run, k) for a, k in zip("xyz", shown, strict=False)}
        self.labels["xlabel"] += note
        self.is_image = self.corners.shape[1:] == (3, 2)
        self.box = Bbox([self.corners[..., :2].min((0, 1)), self.corners[..., :2].max((0, 1))])
        self.projection = "3d" if len(shown) == 3 else None
        ratio = 1 if self.projection else self.box.height / self.box.width
        self.aspect = "equal" if 0.15 < ratio < 4 else "auto"
        self.size = 3.7, 0.9 + 2.5 * (ratio := np.clip(ratio, 0.3, 1.5))
        self.pixels = pixels, round(pixels * ratio)

    def array(self, values: np.ndarray) -> np.ndarray:
        """What the artist of `paint` colours: an image, or a value for each cell."""
        if not self.is_image:
            return values.mean(axis=1)
        # Shading blends the corners' colours, not their values. In grey the two are the same.
        known, scale = np.isfinite(values).all(axis=1), _norm([values])
        grey = np.ones((np.count_nonzero(known), 3, 4))
        grey[..., 0] = scale(values[known])
        canvas = RendererAgg(*self.pixels, dpi=1)
        to_pixels = BboxTransform(self.box, Bbox.from_bounds(0, 0, *self.pixels))
        canvas.draw_gouraud_triangles(canvas.new_gc(), self.corners[known], grey, to_pixels)
        pixels = np.asarray(canvas.buffer_rgba())
        return np.ma.masked_where(pixels[..., 3] < 128, scale.inverse(pixels[..., 0] / 255))

    def paint(self, axes: Any, values: np.ndarray, norm: Normalize, title: str) -> Any:
        if self.is_image:
            artist = axes.imshow(self.array(values), extent=self.box.get_points().T.ravel())
            axes.add_collection(LineCollection([*self.fractures], color="r", lw=0.5), autolim=False)
        elif self.projection:
            kind = Poly3DCollection if self.corners.shape[1] == 3 else Line3DCollection
            artist = kind(self.corners, array=self.array(values), **_SOLID)
            axes.add_collection3d(artist)
            axes.locator_params(nbins=3)
        else:
            artist = LineCollection([*self.corners], array=self.array(values), **_SOLID)
            axes.add_collection(artist)
        artist.set(cmap="viridis", norm=norm)
        axes.set(title=title, aspect=self.aspect, **self.labels)
        return artist


def _draw_frames(run: StoredRun, name: str, ax: Any) -> Figure:
    """A panel for each chosen time, and one for the last error if the solution is known."""
    exact = None if ax else run.exact_frame(-1, name)
    chosen = _chosen(run, name, 1 if ax else _PANELS - (exact is not None), run.times)
    frames = [run.frame(k, name) for k in chosen]
    view = _View(run, frames)
    figure, all_axes = panels(len(frames) + (exact is not None), ax, view.size, view.projection)
    bar = {"label": label_in(run, name), "shrink": 0.8, "pad": 0.15 if view.projection else 0.05}
    shown = [view.at_corners(u) for u in frames]
    # One colour scale, unless a panel would use under a tenth of it.
    apart = min(np.ptp(_limits([values])) for values in shown) < 0.1 * np.ptp(_limits(shown))
    for axes, title, values in zip(all_axes, chosen.values(), shown, strict=False):
        artist = view.paint(axes, values, _norm([values] if apart else shown), title)
        if apart or values is shown[-1]:
            figure.colorbar(artist, ax=axes if apart or exact is not None else all_axes, **bar)
    if exact is not None:
        error = view.at_corners(frames[-1] - exact)
        artist = view.paint(all_axes[-1], error, _norm([error, -error]), "computed − exact")
        artist.set_cmap("RdBu_r")
        figure.colorbar(artist, **bar)
    return figure


def animate(run: StoredRun, name: str, path: Path) -> Path:
    """One figure, in which each frame redraws only the title and what is inside the axes."""
    numbers = few(range(len(run.times)), _MOST_FRAMES)
    frames = [run.frame(k, name) for k in numbers]
    titles = time_labels(run.times[numbers], unit_in(run, "t"))
    if is_profile(run):
        figure, (axes,) = panels(1, None, (6, 3.4))
        line, order = _profile(axes, run, frames[0]), _along(run)[0]
        _profile_axes(axes, run, label_in(run, name))
        axes.set(title=titles[0], ylim=_norm(frames).inverse([-0.05, 1.05]))
        show, contents = line.set_ydata, (values[order] for values in frames)
    else:
        view = _View(run, frames, pixels=400)
        figure, (axes,) = panels(1, None, (5.8, 1.3 * view.size[1]), view.projection)
        frames = [view.at_corners(values) for values in frames]
        artist = view.paint(axes, frames[0], _norm(frames), titles[0])
        figure.colorbar(artist, label=label_in(run, name))
        show, contents = artist.set_array, (view.array(values) for values in frames)
    figure.set_dpi(90)
    figures.lay_out(figure)
    changing = [*axes.images, *axes.collections, *axes.lines, axes.title]
    for one in changing:
        one.set_animated(True)
    figure.canvas.draw()
    background, images = figure.canvas.copy_from_bbox(figure.bbox), []
    for content, title in zip(contents, titles, strict=True):
        show(content)
        axes.title.set_text(title)
        if axes.name == "3d":
            artist.do_3d_projection()
        figure.canvas.restore_region(background)
        for one in changing:
            axes.draw_artist(one)
        images.append(Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB"))
    # With its colour bar, one frame has all the colours.
    palette = images[-1].quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    with replacing(path) as draft:
        first.save(draft, "gif", append_images=rest, duration=120, loop=0, optimize=False)
    return path
