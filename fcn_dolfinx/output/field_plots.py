"""Pictures of the fields: profiles in 1D, frames in 2D or on a surface, and a slice in 3D."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .figures import panels, spans_decades, wrapped_panels
from .folder import write_atomically
from .results import StoredRun

type _Painter = Callable[[Axes, np.ndarray, Normalize], Any]

_PANELS = 6
_MOST_ANIMATED = 100
_SLICE_PIXELS = 240


def draw_fields(run: StoredRun, name: str) -> Figure:
    numbers = _spread(len(run.times), _PANELS)
    if run.points.shape[1] == 1:
        figure, ((axes,),) = panels(1, 1, (6.5, 4))
        for number, shade in zip(numbers, np.linspace(0, 0.9, len(numbers)), strict=True):
            _profile(axes, run, name, number, colormaps["viridis"](shade), number == numbers[-1])
        figure.legend(loc="outside right upper", fontsize=9)
        return figure

    exact = run._exact(-1, name)
    numbers = numbers if exact is None else _spread(len(run.times), _PANELS - 2)
    shown = {f"t = {run.times[k]:.4g}": run.frame(k, name) for k in numbers}
    if exact is not None:
        shown[f"exact, t = {run.times[-1]:.4g}"] = exact
    paint, size = _painter(run)
    figure, all_axes = wrapped_panels(len(shown) + (exact is not None), size)
    all_axes = [_suited(run, axes) for axes in all_axes]
    # One colour scale, unless it would leave most frames blank.
    spans = [np.ptp(values) for values in shown.values()]
    apart = exact is not None or np.median(spans) < 0.25 * max(spans)
    for axes, (title, values) in zip(all_axes, shown.items(), strict=False):
        image = paint(axes, values, _norm([values] if apart else list(shown.values())))
        axes.set_title(title, fontsize=10)
        if apart:
            figure.colorbar(image, ax=axes, label=name, shrink=0.8)
    if not apart:
        figure.colorbar(image, ax=all_axes, label=name, shrink=0.8, aspect=30)
    if exact is not None:
        error = run.frame(-1, name) - exact
        image = paint(all_axes[-1], error, _norm([error, -error]))
        image.set_cmap("RdBu_r")
        all_axes[-1].set_title("computed − exact", fontsize=10)
        figure.colorbar(image, ax=all_axes[-1], shrink=0.8)
    return figure


def draw_map(run: StoredRun, name: str) -> Figure:
    figure, ((axes,),) = panels(1, 1, (6.5, 4))
    order = np.argsort(run.points[:, 0])
    logarithmic = spans_decades(run.times)
    rows = run.times > 0 if logarithmic else slice(None)
    values = run[name][rows][:, order]
    image = axes.pcolormesh(
        run.points[order, 0], run.times[rows], values, shading="gouraud", rasterized=True
    )
    axes.set(xlabel="x", ylabel="t", yscale="log" if logarithmic else "linear")
    figure.colorbar(image, label=name)
    return figure


def animate(run: StoredRun, name: str, path: Path) -> Path:
    from PIL import Image

    flat = run.points.shape[1] == 1
    numbers = _spread(len(run.times), _MOST_ANIMATED)
    norm = _norm([run.frame(k, name) for k in numbers])
    paint, (width, height) = (None, (3.8, 2.6)) if flat else _painter(run)
    images = []
    for number in numbers:
        figure, ((axes,),) = panels(1, 1, (1.3 * width + 1, 1.3 * height))
        axes = _suited(run, axes)
        if paint:
            figure.colorbar(paint(axes, run.frame(number, name), norm), ax=axes, label=name)
        else:
            _profile(axes, run, name, number, "C0", label_exact=False)
            axes.set_ylim(norm.inverse([-0.05, 1.05]))
        axes.set_title(f"t = {run.times[number]:.4g}")
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=90)
        images.append(Image.open(buffer).convert("RGB"))
    images[0].save(
        film := io.BytesIO(), "gif", save_all=True, append_images=images[1:], duration=120, loop=0
    )
    write_atomically(path, film.getvalue())
    return path


def _profile(
    axes: Axes, run: StoredRun, name: str, number: int, colour: Any, label_exact: bool
) -> None:
    order = np.argsort(run.points[:, 0])
    x = run.points[order, 0]
    axes.plot(x, run.frame(number, name)[order], color=colour, label=f"t = {run.times[number]:.4g}")
    if (exact := run._exact(number, name)) is not None:
        style: dict[str, Any] = {
            "mfc": "none",
            "ms": 4,
            "mew": 0.7,
            "markevery": max(len(x) // 25, 1),
        }
        axes.plot(x, exact[order], "ko", label="exact" if label_exact else None, **style)
    axes.set(xlabel="x", ylabel=name)


def _painter(run: StoredRun) -> tuple[_Painter, tuple[float, float]]:
    """A function that draws nodal values, and the size of panel that suits it."""
    points, cells = run.points, run.cells
    lower, upper = points.min(axis=0), points.max(axis=0)

    def flat(axes: Axes, values: np.ndarray, norm: Normalize) -> Any:
        axes.set(
            xlabel="x",
            ylabel="y",
            aspect=aspect,
            xlim=(lower[0], upper[0]),
            ylim=(lower[1], upper[1]),
        )
        return axes.tripcolor(triangles, values, shading="gouraud", norm=norm, rasterized=True)

    def surface(axes: Any, values: np.ndarray, norm: Normalize) -> Any:
        image = axes.plot_trisurf(*points.T, triangles=cells, cmap="viridis", antialiased=False)
        image.set(array=values[cells].mean(axis=1), norm=norm, rasterized=True)
        axes.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
        axes.locator_params(nbins=3)
        return image

    def sliced(axes: Axes, values: np.ndarray, norm: Normalize) -> Any:
        axes.set(xlabel=f"x   (slice at z = {middle:.3g})", ylabel="y")
        pixels = (values[nodes] * weights).sum(axis=1).reshape(_SLICE_PIXELS, -1)
        extent = (lower[0], upper[0], lower[1], upper[1])
        return axes.imshow(pixels, norm=norm, origin="lower", extent=extent, aspect=aspect)

    if _is_surface(run):
        return surface, (3.8, 3.4)
    ratio = (upper[1] - lower[1]) / (upper[0] - lower[0])
    aspect: Any = "equal" if 0.15 < ratio < 4 else "auto"
    size = (3.6, 0.9 + 2.5 * min(max(ratio, 0.3), 1.5))
    if points.shape[1] == 2:
        triangles = Triangulation(points[:, 0], points[:, 1], cells)
        return flat, size
    middle, centres = (lower[2] + upper[2]) / 2, (np.arange(_SLICE_PIXELS) + 0.5) / _SLICE_PIXELS
    x, y = np.meshgrid(*(lower[k] + centres * (upper[k] - lower[k]) for k in (0, 1)))
    nodes, weights = run._basis(np.column_stack([x.ravel(), y.ravel(), np.full(x.size, middle)]))
    return sliced, size


def _is_surface(run: StoredRun) -> bool:
    return run.points.shape[1] == run.cells.shape[1] == 3


def _suited(run: StoredRun, axes: Any) -> Any:
    """`axes`, or for a surface three-dimensional ones in their place."""
    if not _is_surface(run):
        return axes
    figure, place = axes.figure, axes.get_subplotspec()
    axes.remove()
    return figure.add_subplot(place, projection="3d")


def _norm(frames: list[np.ndarray]) -> Normalize:
    low, high = np.nanmin(frames), np.nanmax(frames)
    return Normalize(low, high) if low < high else Normalize(low, low + 1)


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()
