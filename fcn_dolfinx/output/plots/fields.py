"""Pictures of the fields: profiles on an axis, colours on lines or surfaces, a slice in 3D."""

import functools
import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.transforms import Bbox, BboxTransform
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from PIL import Image

from ..files import write_atomically
from ..results import StoredRun
from . import figures
from .figures import Figure, few, label_in, labelled, legend, literal, panels, time_labels, unit_in

_PANELS = 6
_MOST_FRAMES = 100  # That are read to choose among them, or to make a film.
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


def _profile(axes: Any, run: StoredRun, name: str, number: int, **style: Any) -> list[Any]:
    order, x = _along(run)
    lines = axes.plot(x, run.frame(number, name)[order], **style)
    if (exact := run.exact_frame(number, name)) is not None:
        marks = {"mfc": "none", "ms": 4, "mew": 0.7, "markevery": max(len(x) // 25, 1)}
        lines += axes.plot(x, exact[order], "ko", label="exact", **marks)
    return lines


def draw_fields(run: StoredRun, name: str, ax: Any = None) -> Figure:
    if not is_profile(run):
        return _draw_frames(run, name, ax)
    figure, (axes,) = panels(1, ax, (6.5, 4))
    chosen, keys = _chosen(run, name, _PANELS, run.times), []
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(chosen)))
    for (number, title), shade in zip(chosen.items(), shades, strict=True):
        line, *exact = _profile(axes, run, name, number, color=shade, label=title)
        keys.append(line)
    _profile_axes(axes, run, label_in(run, name))
    (ax or figure).legend(handles=keys + exact, loc="best" if ax else "outside right upper")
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
        t = first.times[number]
        keys = [
            _profile(axes, run, name, run.times.searchsorted(t), c=colour, label=literal(label))[0]
            for (label, run), colour in zip(runs.items(), figures.colours(len(runs)), strict=True)
        ]
        axes.set_title(title, fontsize=10)
        _profile_axes(axes, first, label_in(first, name))
    legend(ax or figure, keys)
    return figure


def draw_map(run: StoredRun, name: str, start: float, ax: Any = None) -> Figure:
    """Time is logarithmic from `start` on, unless that is 0."""
    figure, (axes,) = panels(1, ax, (6.5, 4))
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
    """A function from nodal values to those at the corners of the simplices at height 0."""
    corners = cells.shape[1]
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=1), axis=1)
    below = np.count_nonzero(heights[cells] <= 0, axis=1)
    edges = [cells[below == n][:, _CUT_EDGES[corners, n]].reshape(-1, 2) for n in range(1, corners)]
    a, b = np.vstack(edges).T.reshape(2, -1, corners - 1)
    share = heights[a] / (heights[a] - heights[b])
    return lambda values: values[a] + share * (values[b] - values[a])


class _View:
    """The lines or triangles that are coloured: the mesh's own, or those of a slice through it."""

    def __init__(self, run: StoredRun, frames: list[np.ndarray], pixels: int = 600):
        shown, points, note = _spanned(run), run.points, ""
        self.at_corners = lambda values: values[run.cells]
        faces = np.array(run.summary.get("fractures") or np.zeros((0, 3, points.shape[1])))
        self.fractures = faces[..., shown]
        if run.cells.shape[1] == 4:
            # Through the middle of the body or, if that misses it, of one cell.
            middle = (points.min(axis=0) + points.max(axis=0)) / 2
            for centre in (middle, points[run.cells[0]].mean(axis=0)):
                centre[abs(centre) < 1e-4 * np.ptp(points, axis=0)] = 0
                cuts = [_cut(run.cells, heights) for heights in (points - centre).T]
                if any(cut(points[:, 0]).size for cut in cuts):
                    break
            ranges = [sum(np.ptp(_limits([cut(u)])) for u in frames) for cut in cuts]
            normal = int(np.argmax(ranges * np.array([1, 1.1, 1.2])))  # A near tie goes to z.
            shown, self.at_corners = np.delete(shown, normal), cuts[normal]
            where = f"{centre[normal]:.3g} {unit_in(run, 'x') or ''}".strip()
            note = literal(f"\n(slice at {'xyz'[normal]} = {where})")
            nodes, index = faces.reshape(-1, 3), np.arange(faces.size // 3).reshape(faces.shape[:2])
            triangles = index[:, list(itertools.combinations(range(faces.shape[1]), 3))]
            cut = _cut(triangles.reshape(-1, 3), nodes[:, normal] - centre[normal])
            self.fractures = np.dstack([cut(nodes[:, axis]) for axis in shown])
        self.corners = np.dstack([self.at_corners(points[:, axis]) for axis in shown])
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

    def paint(self, axes: Any, values: np.ndarray, norm: Normalize) -> Any:
        if self.is_image:
            artist = axes.imshow(self.array(values), extent=self.box.get_points().T.ravel())
            axes.add_collection(LineCollection([*self.fractures], color="r", lw=0.5), autolim=False)
        elif self.corners.shape[1] == 3:
            triangles = np.arange(values.size).reshape(-1, 3)
            artist = axes.plot_trisurf(*self.corners.reshape(-1, 3).T, triangles=triangles)
            artist.set(antialiased=False, rasterized=True)
        else:
            kind = Line3DCollection if self.projection else LineCollection
            artist = kind([*self.corners], linewidth=4, capstyle="round")
            (axes.add_collection3d if self.projection else axes.add_collection)(artist)
        if not self.is_image:
            artist.set_array(self.array(values))
            axes.locator_params(nbins=3)
        artist.set(cmap="viridis", norm=norm)
        axes.set(aspect=self.aspect, **self.labels)
        return artist


def _draw_frames(run: StoredRun, name: str, ax: Any) -> Figure:
    """A panel for each chosen time, and two more for an exact solution and the error."""
    exact = None if ax else run.exact_frame(-1, name)
    chosen = _chosen(run, name, 1 if ax else _PANELS - 2 * (exact is not None), run.times)
    titles, frames = list(chosen.values()), [run.frame(k, name) for k in chosen]
    view = _View(run, frames)
    shown = [view.at_corners(u) for u in frames]
    # One colour scale, unless a panel would use under a tenth of it.
    ranges = [np.ptp(_limits([values])) for values in shown]
    apart = exact is not None or min(ranges) < 0.1 * np.ptp(_limits(shown))
    norms = [_norm([values] if apart else shown) for values in shown]
    if exact is not None:
        titles += [f"exact, {titles[-1]}", "computed − exact"]
        shown += [view.at_corners(exact), view.at_corners(frames[-1] - exact)]
        norms[-1:] = *[_norm(shown[-3:-1])] * 2, _norm([shown[-1], -shown[-1]])
    figure, all_axes = panels(len(shown), ax, view.size, projection=view.projection)
    for axes, title, values, norm in zip(all_axes, titles, shown, norms, strict=True):
        artist = view.paint(axes, values, norm)
        axes.set_title(title, fontsize=10)
        if apart or axes is all_axes[-1]:
            beside, pad = axes if apart else all_axes, 0.15 if view.projection else 0.05
            figure.colorbar(artist, ax=beside, label=label_in(run, name), shrink=0.8, pad=pad)
    if exact is not None:
        artist.set_cmap("RdBu_r")
    return figure


def animate(run: StoredRun, name: str, path: Path) -> Path:
    """One figure, in which each frame redraws only the title and what is inside the axes."""
    numbers = few(range(len(run.times)), _MOST_FRAMES)
    frames = [run.frame(k, name) for k in numbers]
    view = None if is_profile(run) else _View(run, frames, pixels=400)
    width, height = view.size if view else (3.8, 2.6)
    size = 1.3 * width + 1, 1.3 * height
    figure, (axes,) = panels(1, None, size, projection=view and view.projection)
    if view:
        artist = view.paint(axes, view.at_corners(frames[0]), _norm(map(view.at_corners, frames)))
        figure.colorbar(artist, label=label_in(run, name))
    else:
        order, (line, *exact) = _along(run)[0], _profile(axes, run, name, 0)
        _profile_axes(axes, run, label_in(run, name))
        axes.set_ylim(*np.asarray(_norm(frames).inverse([-0.05, 1.05])))
    titles = time_labels(run.times[numbers], unit_in(run, "t"))
    axes.set_title(titles[0])
    figure.set_dpi(90)
    figures.lay_out(figure)
    changing = [*axes.images, *axes.collections, *axes.lines, axes.title]
    for one in changing:
        one.set_animated(True)
    figure.canvas.draw()
    background, images = figure.canvas.copy_from_bbox(figure.bbox), []
    for number, values, title in zip(numbers, frames, titles, strict=True):
        axes.title.set_text(title)
        if view:
            artist.set_array(view.array(view.at_corners(values)))
        else:
            line.set_ydata(values[order])
            for marks in exact:
                marks.set_ydata(np.asarray(run.exact_frame(number, name))[order])
        if view and view.projection:
            artist.do_3d_projection()
        figure.canvas.restore_region(background)
        for one in changing:
            axes.draw_artist(one)
        images.append(Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB"))
    # With its colour bar, one frame has all the colours.
    palette = images[-1].quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    film = io.BytesIO()
    first.save(film, "gif", append_images=rest, duration=120, loop=0, optimize=False)
    write_atomically(path, film.getvalue())
    return path
