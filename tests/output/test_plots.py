"""The showcase problems, and the pictures of each kind of result."""

import copy
import itertools
import json
import pickle
import re
import shutil
import signal
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from given_mesh import solve
from launching import call, command, example, problem_file
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

from fcn_dolfinx import (
    Box,
    Dirichlet,
    Interval,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Slug,
    load,
    plot,
)
from fcn_dolfinx.output.fits import Fit
from fcn_dolfinx.output.plots.command import save_pictures
from fcn_dolfinx.output.plots.fields import animate, draw_fields
from fcn_dolfinx.output.plots.figures import time_labels
from fcn_dolfinx.output.plots.series import draw_series, log_start


def test_the_command_draws_a_1d_run(tmp_path):
    solve(replace(example("fisher1d")(), integrals={r"$\odd_$": 1}), out=tmp_path, frames=6)
    listed = command("plot", tmp_path, "--animate").split()
    names = ["series.png", "steps.png", "fields-u.png", "map-u.png", "animation-u.gif"]
    assert listed == [str(tmp_path / f"plot-{name}") for name in names]
    assert Image.open(listed[-1]).n_frames == 6
    computed, exact = draw_fields(load(tmp_path), "u").axes[0].lines[-2:]
    np.testing.assert_allclose(exact.get_ydata(), np.sin(2 * np.pi * exact.get_xdata()), atol=1e-12)
    np.testing.assert_allclose(
        computed.get_ydata(), np.sin(2 * np.pi * computed.get_xdata()), atol=1e-3
    )
    assert "not a result folder" in call("plot", tmp_path / "fields", status=2)


def test_time_is_logarithmic_only_where_the_curves_span_decades(tmp_path):
    for t_end, logarithmic in ((1, False), (1e9, True)):
        solve(
            example("slab1d")(),
            t_end=t_end,
            cells=200,
            tol=1e-2,
            frames=0,
            out=tmp_path,
            overwrite=True,
        )
        assert (log_start([load(tmp_path)], False) > 0) == logarithmic
    assert len(save_pictures({"": load(tmp_path)}, tmp_path, "pdf")) == 2
    with pytest.raises(ProblemError, match="holds no fields"):
        load(tmp_path)["u"]


def colours_at(pixels, axes, points):
    """What the saved picture shows at these points of a panel."""
    x, y = (axes.transData - axes.figure.transFigure).transform(points).T
    return pixels[((1 - y) * pixels.shape[0]).astype(int), (x * pixels.shape[1]).astype(int)]


def as_stored(line):
    turned = re.search("outward|left|leaves", line.axes.get_ylabel())
    return -line.get_ydata() if turned else line.get_ydata()


def assert_shows_curves(pixels, figure, t, curves):
    """Each curve is drawn, and its line's colour lies along it."""
    lines = [line for axes in figure.axes for line in axes.lines]
    assert len(lines) == len(curves)
    for values in curves:
        line = next(k for k in lines if np.array_equal(as_stored(k), values[-len(k.get_ydata()) :]))
        np.testing.assert_array_equal(line.get_xdata(), t[-len(line.get_xdata()) :])
        points, (low, high) = line.get_xydata(), line.axes.get_ylim()
        seen = colours_at(pixels, line.axes, points[(low < points[:, 1]) & (points[:, 1] < high)])
        assert np.median(np.ptp(seen, axis=1)) > 0.3  # The axes and the grid are grey.


def assert_shows_frames(pixels, figure, run, species):
    """Each panel has the colours of the frame that its title names, at random points."""
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert 2 <= len(panels) == len({axes.get_title() for axes in panels})
    assert float(panels[-1].get_title().split()[2]) == pytest.approx(run.times[-1], rel=5e-3)
    points = np.random.default_rng(0).uniform(
        run.points.min(axis=0), run.points.max(axis=0), (400, run.points.shape[1])
    )
    if cut := re.search(r"slice at (\w) = ([^ )]*)", panels[0].get_xlabel()):
        points[:, "xyz".index(cut[1])] = float(cut[2])
    along = ["xyz".index(label[0]) for label in (panels[0].get_xlabel(), panels[0].get_ylabel())]
    frames = run.sample(points, species)
    inside = np.isfinite(frames[0])
    for axes in panels:
        values = frames[abs(run.times - float(axes.get_title().split()[2])).argmin(), inside]
        (painted,) = axes.images
        assert abs(painted.norm(values) - 0.5).max() < 0.51
        seen = colours_at(pixels, axes, points[inside][:, along])
        misses = abs(seen - painted.to_rgba(values)[:, :3]).max(axis=1)
        assert np.quantile(misses, 0.9) < 0.1  # Edges and steep fronts are blurred.


def assert_plots_show_the_run(folder):
    """Returns the figure of the last species' fields."""
    with patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saved:
        paths = save_pictures({"": load(folder)}, folder)
    pictures = {
        path.stem: (np.asarray(Image.open(path).convert("RGB")) / 255, saving.args[0])
        for path, saving in zip(paths, saved.call_args_list, strict=True)
    }
    run = load(folder)
    t = run.series["t"]
    replaced = "_integral|_flux_|discharge_" if "u_amount" in run.series else "^$"
    columns = [v for name, v in list(run.series.items())[1:] if not re.search(replaced, name)]
    assert_shows_curves(*pictures["plot-series"], t, columns)
    assert_shows_curves(*pictures["plot-steps"], t, [np.diff(t)])
    for species in run.species:
        assert_shows_frames(*pictures[f"plot-fields-{species}"], run, species)
    return pictures[f"plot-fields-{species}"][1]


def showcase(name, folder, **options):
    series = solve(example(name)(), out=folder, frames=6, **options).series
    assert_plots_show_the_run(folder)
    return series


def test_the_tracer_that_entered_is_in_the_ground_or_has_left(tmp_path):
    series = showcase("tracer2d", tmp_path, mesh_tol="auto")
    net = series["u_entered_inlet"] + series["u_entered_outlet"]
    np.testing.assert_allclose(series["u_amount"] - series["u_amount"][0], net, atol=1e-4)
    # The gravel carries the peak: 10 m at 1.5 m a day, and a little late.
    assert 10 / 1.5 < series["t"][series["breakthrough"].argmax()] < 15


def test_the_bleached_spot_recovers_towards_the_mean(tmp_path):
    series = showcase("frap2d", tmp_path, t_end=1e9, mesh_tol="auto")
    area = np.pi * (10 * 6 - 2.8 * 2.2)
    assert series["recovery"][0] < 0.2
    assert series["recovery"][-1] == pytest.approx(1 - 0.9 * np.pi * 1.5**2 / area, abs=3e-3)


def test_the_tablet_releases_what_it_loses(tmp_path):
    series = showcase("release3d", tmp_path, mesh_tol="auto")
    np.testing.assert_allclose(
        series["u_amount"] - series["u_amount"][0], series["u_entered_coating"], atol=1e-6
    )
    assert series["released"][0] == 0 and 0.5 < series["released"][-1] < 1


def test_a_pattern_forms(tmp_path):
    series = showcase("pattern2d", tmp_path, cells=32)
    assert series["u_max"][-1] > 3 and series["u_min"][-1] < 0.5


def test_frames_and_panels_follow_a_run_over_many_decades(tmp_path):
    solve(example("slab1d")(), t_end=1e9, cells=200, tol=1e-2, out=tmp_path)
    centre = [line.get_ydata()[0] for line in draw_fields(load(tmp_path), "u").axes[0].lines]
    assert centre[0] == 1 and centre[-1] < 1e-3 and abs(np.diff(centre)).max() < 0.6


def test_the_slice_goes_where_something_happens(tmp_path):
    boundary = {"zmax": Dirichlet(1)}
    problem = Problem(mesh=Box((0, 0, 0), (1, 1, 1), 6), alpha=1, t_end=1e-2, boundary=boundary)
    solve(problem, steps=2, scheme="l1", out=tmp_path)
    assert assert_plots_show_the_run(tmp_path).axes[0].get_ylabel() == "z"


@pytest.fixture(scope="module")
def bead(tmp_path_factory):
    """A sphere in SI units that empties."""
    problem = Problem(
        mesh=Interval(0, 2.5e-4, 10),
        symmetry="spherical",
        alpha=0.7,
        t_end=86400,
        diffusivity=1e-11,
        initial=1,
        boundary={"xmax": Dirichlet(0)},
        times=[600, 20000],
        probes={"centre": 0},
        units={"t": "s", "x": "m", "u": "mg/L"},
    )
    return solve(problem, steps=20, scheme="l1", out=tmp_path_factory.mktemp("bead")).folder


def with_series(folder, copy, **columns):
    shutil.copytree(folder, copy)
    series = load(folder).series | columns
    table = np.transpose(list(series.values()))
    np.savetxt(copy / "series.csv", table, delimiter=",", header=",".join(series), comments="")
    return load(copy)


def by_label(figure):
    return {axes.get_ylabel().replace("\n", " "): axes for axes in figure.axes}


def test_profiles_are_at_the_users_times_and_have_units(bead, tmp_path):
    (axes,) = draw_fields(load(bead), "u").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("r (m)", "u (mg/L)")
    assert [k.get_label() for k in axes.lines] == ["t = 600 s", "t = 5.56 h", "t = 1 d"]
    probes = by_label(draw_series({"": load(bead)}, [], False))["u at the probes (mg/L)"]
    assert probes.get_xlabel() == "t (s)"
    summary = with_series(bead, old := tmp_path / "old").summary
    released = {k: v for k, v in summary.items() if k not in ("units", "symmetry", "times")}
    (old / "summary.json").write_text(json.dumps(released))
    assert draw_fields(load(old), "u").axes[0].get_xlabel() == "x"


def test_amounts_replace_the_old_columns_and_what_leaves_is_positive(bead, tmp_path):
    t = load(bead).series["t"] / 86400
    run = with_series(
        bead, tmp_path / "a", u_amount=3 - t**2, u_entered_xmax=-(t**2), u_rate_xmax=-2 * t
    )
    drawn = by_label(draw_series({"": run}, [], False))
    expected = {
        "amount of u": 3 - t**2,
        "amount of u that has left": t**2,
        "rate at which u leaves: xmax": 2 * t,
    }
    assert {*drawn} == {*expected, "range of u (mg/L)", "u at the probes (mg/L)"}
    for label, values in expected.items():
        shown = drawn[label].lines[0].get_ydata()
        np.testing.assert_allclose(shown, values[-len(shown) :])


def test_only_a_long_tail_gets_logarithmic_axes_unasked(bead, tmp_path):
    t = load(bead).series["t"]
    run = with_series(bead, tmp_path / "a", u_centre=(1 + t / 100) ** -1.5, u_max=1 - t / 1e5)
    for column, log, scale in (("u_centre", 0, "log"), ("u_max", 0, "linear"), ("u_max", 1, "log")):
        (axes,) = draw_series({"": run}, [column], log).axes
        assert axes.get_yscale() == scale and axes.get_ylim()[0] < run.series[column][-1]
        assert scale == "linear" or axes.get_xscale() == "log"


def test_runs_are_overlaid(bead, tmp_path):
    half = with_series(bead, tmp_path / "half", u_centre=load(bead).series["u_centre"] / 2).folder
    with patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saved:
        listed = call("plot", half, bead, "--columns", "u_centre", "--log").split()
    assert listed == [str(half / f"plot-overlay-{name}.png") for name in ("series", "fields-u")]
    series, profiles = (saving.args[0] for saving in saved.call_args_list)
    assert [text.get_text().strip() for text in series.legends[0].texts] == ["half", bead.name]
    assert [text.get_text() for text in series.axes[0].get_legend().texts] == ["u_centre"]
    (both,) = draw_series({"a": load(half), "b": load(bead)}, ["u_min", "u_max"], False).axes
    keys = [(key.get_color(), key.get_linestyle()) for key in both.get_legend().get_lines()]
    assert keys == [("k", "-"), ("k", "--")]
    low, high = series.axes[0].lines
    np.testing.assert_allclose(2 * low.get_ydata(), high.get_ydata())
    assert [len(axes.lines) for axes in profiles.axes] == [2, 2, 2]
    assert "Did you mean 'u_centre'" in call("plot", bead, "--columns", "u_center", status=2)
    assert "one folder" in call("plot", bead, half, "--animate", status=2)


def test_panels_are_neither_empty_nor_repeated_and_their_ticks_stay_apart(tmp_path):
    mesh, boundary = Rectangle((-1.25e-4, 0), (1.25e-4, 9e-4), (6, 12)), Dirichlet(1)
    problem = Problem(mesh=mesh, alpha=1, t_end=1, diffusivity=1e-7, boundary=boundary)
    solve(problem, steps=12, scheme="l1", out=tmp_path)  # It is full after four of them.
    figure = plot(tmp_path, "fields-u")
    figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.get_title()]
    images = [axes.images[0].get_array() for axes in panels]
    assert len(images) > 1 and panels[0].get_title() != "t = 0"
    assert not any(np.ma.is_masked(image) for image in images)  # No specks.
    assert all(abs(a - b).max() > 0.01 for a, b in itertools.pairwise(images))
    boxes = [text.get_window_extent() for text in panels[0].get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_a_result_without_a_folder_is_drawn_from_python(bead, tmp_path):
    integrals = {"mass, total": lambda u: u, "mass": lambda u: 2 * u}
    problem = Problem(mesh=Interval(0, 1, 2), alpha=1, t_end=1, source=1, integrals=integrals)
    result = solve(problem, steps=4, scheme="l1")
    figure = plot(result, columns="mass, total,u_max , mass")
    assert list(by_label(figure)) == ["mass, total", "range of u", "mass"]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), np.linspace(0, 1, 5))
    assert figure._repr_png_().startswith(b"\x89PNG")
    both = plot([result, bead], columns=["u_max"])
    assert [text.get_text().strip() for text in both.legends[0].texts] == ["1", "2"]
    assert plot(bead, "fields-u").axes[0].get_xlabel() == "r (m)"
    for wrong, message in (({"picture": "fields-u"}, "'steps'"), ({"format": "pdf"}, "a folder")):
        with pytest.raises(ProblemError, match=message):
            plot(result, **wrong)


def test_a_run_with_no_mesh_has_a_panel_for_each_species():
    t, summary = np.linspace(0, 1, 5), {"dimension": 0, "probes": [], "integrals": [], "steps": 4}
    summary |= {"species": ["a", "a_max"], "units": {"a": "mg"}}
    run = SimpleNamespace(series={"t": t, "a": t, "a_max": -t}, summary=summary, folder=None)
    assert list(by_label(plot(run))) == ["a (mg)", "a_max"]


def test_stretched_cells_and_many_probes(tmp_path):
    probes = {f"p{k}": (k / 100, 0.5) for k in range(100)}
    mesh, boundary = Rectangle((0, 0), (1, 1), (400, 2)), {"xmin": Dirichlet(1)}
    problem = Problem(mesh=mesh, alpha=1, t_end=0.1, boundary=boundary, probes=probes)
    result = solve(problem, steps=2, scheme="l1", out=tmp_path)
    tracemalloc.start()
    image = draw_fields(load(tmp_path), "u").axes[1].images[0].get_array()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and not np.ma.is_masked(image)
    x = (np.arange(len(image)) + 0.5) / len(image)
    np.testing.assert_allclose(image[9], result.sample(np.c_[x, 0 * x + 0.5]), atol=0.02)
    axes = by_label(plot(result))["u at the probes"]
    assert len(axes.lines) == 100 and len(axes.get_legend().texts) == 5


def test_panels_follow_a_slug_while_it_spreads(tmp_path):
    mesh, slug = Rectangle((0, 0), (1, 1), 20), Slug(PointSource((0.3, 0.5), 1))
    problem = Problem(mesh=mesh, alpha=1, t_end=1e3, tol=1e-2, source=slug, diffusivity=0.01)
    solve(problem, out=tmp_path)
    titles = [axes.get_title() for axes in draw_fields(load(tmp_path), "u").axes]
    times = np.array([float(title.split()[2]) for title in titles if title])
    # The spot is a cell wide at t = 0.1, and fills the square by t = 20.
    assert np.count_nonzero((times > 0.1) & (times < 20)) >= 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_profiles_mark_the_borders_of_regions(tmp_path, ranks):
    fields = """mesh=Interval(0, 2, 8), alpha=1, t_end=1, steps=2, scheme="l1", source={"b": 1},
        regions=dict(b=lambda x: (x[0] > 0.5) & (x[0] < 1.25))"""
    words = problem_file(tmp_path, fields), "--out", tmp_path
    command(*words, ranks=ranks) if ranks > 1 else call(*words)
    (borders,) = draw_fields(load(tmp_path), "u").axes[0].collections
    assert [line[0, 0] for line in borders.get_segments()] == pytest.approx([0.5, 1.25])


@pytest.mark.parametrize(
    "words", ["--sweep k=1,2", "converge --in time --levels 2", "fit a.csv --vary k"]
)
def test_drawing_heeds_signals_and_says_when_memory_ends(tmp_path, monkeypatch, words):
    def fail(*_, **__):
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        raise MemoryError

    monkeypatch.setattr(Figure, "savefig", fail)
    fields = "mesh=Interval(0, 1, 1), alpha=1, t_end=1, steps=2, source=k"
    (tmp_path / "a.csv").write_text("t,u_max\n0.5,1\n1,2.1\n")
    first, *rest = words.split()
    model = problem_file(tmp_path, fields, "k=1.0")
    words = [model, first, *rest] if first.startswith("-") else [first, model, *rest]
    said = call(*words, status=1, cwd=tmp_path)
    assert "while drawing" in said and "Lower --cells" not in said
    assert list((tmp_path / "results/model").glob("*.csv"))


def test_a_pickled_result_keeps_its_curves_and_says_what_it_has_lost():
    result = solve(Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, source=1, steps=2))
    kept = pickle.loads(pickle.dumps(result))
    assert kept.series["u_max"][-1] == pytest.approx(1) and repr(kept) == repr(result)
    assert plot(kept).axes and copy.copy(result).u is result.u
    with pytest.raises(ProblemError, match="pickled"):
        kept.sample([0.5])


def by_hand(folder, points, cells, frames, **summary):
    """A run's folder with these frames, at t = 0, 1, 2 and so on."""
    points, cells, grids = np.array(points, float), np.array(cells), ""
    kind = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}[cells.shape[1]]
    for t, values in enumerate(frames):
        with h5py.File(folder / f"{t}.h5", "w") as file:
            file.update({"points": points, "cells": cells, "solution/u": np.array(values, float)})
        grids += f"""<Grid><Time Value="{t}"/><Topology TopologyType="{kind}"/>
            <Geometry><DataItem>0.h5:points</DataItem></Geometry>
            <Attribute><DataItem>{t}.h5:solution/u</DataItem></Attribute></Grid>"""
    (folder / "solution.xdmf").write_text(f"<Xdmf><Grid>{grids}</Grid></Xdmf>")
    (folder / "series.csv").write_text("t,u_max,u_rate_a,u_entered_b\n0,0,nan,nan\n5,1,-2,nan\n")
    summary |= {"format": 1, "species": ["u"], "dimension": points.shape[1], "steps": 1}
    summary |= {"probes": [], "integrals": [], "exact": []}
    (folder / "summary.json").write_text(json.dumps(summary))
    return load(folder)


def pixels_of(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3] / 255


@pytest.mark.parametrize("seed", range(4))
def test_a_profile_shows_its_jump_however_the_nodes_are_numbered(tmp_path, seed):
    x, u = np.array([0, 1, 1, 2, 2, 3]), np.array([5, 4, 1, 0.5, np.nan, np.nan])
    random = np.random.default_rng(seed)
    order = random.permutation(6)
    cells = random.permutation(random.permuted(order.argsort().reshape(3, 2), axis=1))
    by_hand(tmp_path, x[order, None], cells, [0 * u[order], u[order]], borders=[1, 2])
    np.testing.assert_array_equal(plot(tmp_path, "fields-u").axes[0].lines[-1].get_data(), [x, u])
    axes = (figure := plot(tmp_path, "map-u")).axes[0]
    seen = colours_at(pixels_of(figure), axes, [(0.95, 0.98), (1.05, 0.98), (2.5, 0.5)])
    expected = [*colormaps["viridis"]([0.79, 0.19])[:, :3], (1, 1, 1)]
    np.testing.assert_allclose(seen, expected, atol=0.06)
    assert list(by_label(plot(tmp_path))) == ["range of u", "rate at which u leaves: a"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_colours_show_jumps_gaps_and_fractures(tmp_path, dimension):
    """Three blocks along x with nodes of their own, and a fracture at y = 0.3."""
    corners = np.array(list(itertools.product((0, 1), repeat=dimension)))
    steps = itertools.permutations(2 ** np.arange(dimension))
    simplices = np.array([np.cumsum([0, *one]) for one in steps])
    points = np.vstack([corners + k * np.eye(dimension)[0] for k in range(3)])
    cells = np.vstack([simplices + k * len(corners) for k in range(3)])
    u = np.repeat([1, 0, np.nan], len(corners))
    face = [[x, 0.3, z][:dimension] for x in (0, 2) for z in range(dimension - 1)]
    by_hand(tmp_path, points, cells, [u, u], fractures=[face])
    axes = (figure := plot(tmp_path, "fields-u")).axes[0]
    seen = colours_at(pixels_of(figure), axes, [(0.97, 0.7), (1.03, 0.7), (2.5, 0.7)])
    expected = [*colormaps["viridis"]([1.0, 0.0])[:, :3], (1, 1, 1)]
    np.testing.assert_allclose(seen, expected, atol=0.02)
    x, y = np.vstack(axes.collections[0].get_segments()).T
    assert (x.min(), x.max()) == (0, 2) and y == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("points", "cells"),
    [
        ([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]),
        ([(0, 0), (1, 0), (0, 1)], [(0, 1), (1, 2)]),
        ([(0, 0, 0), (1, 0, 1), (0, 1, 1)], [(0, 1, 2)]),
        ([(0, 0, 0), (1, 0, 1), (0, 1, 1)], [(0, 1), (1, 2)]),
    ],
)
def test_each_frame_of_a_film_has_its_own_colour(tmp_path, points, cells):
    levels = [0.0, 1.0, 0.5]
    run = by_hand(tmp_path, points, cells, np.outer(levels, np.ones(3)))
    with Image.open(animate(run, "u", tmp_path / "film.gif")) as film:
        frames = [np.asarray(one.convert("RGB")) / 255 for one in ImageSequence.Iterator(film)]
    changing = np.ptp(frames, axis=0).max(axis=2) > 0.5
    for frame, level in zip(frames, levels, strict=True):
        seen = np.median(frame[changing & (np.ptp(frame, axis=2) > 0.2)], axis=0)
        np.testing.assert_allclose(seen, colormaps["viridis"](level)[:3], atol=0.03)


@pytest.mark.parametrize(
    ("times", "unit", "labels"),
    [
        ([0, 7200, 2.592e6, 3.15576e8], "s", ["0 s", "7200 s", "30 d", "10 yr"]),
        ([0.123456, 1825], "d", ["0.123 d", "1825 d"]),
        ([1.00001, 1.00002, 2.5e6], None, ["1.00001", "1.00002", "2.5e+06"]),
    ],
)
def test_times_are_rounded_but_stay_apart(times, unit, labels):
    assert time_labels(times, unit) == [f"t = {label}" for label in labels]


def test_one_panel_goes_into_the_users_axes(bead):
    figure = Figure()
    series, both, profiles, colours = figure.subplots(4)
    assert plot(bead, columns="u_max", ax=series) is figure
    plot(bead, columns="u_centre", ax=series)
    assert len({line.get_color() for line in series.lines}) == 2
    assert series.lines[1].get_ydata()[-1] == load(bead).series["u_centre"][-1]
    plot({"a": bead, "b": bead}, columns="u_amount", ax=both)
    assert [text.get_text() for text in both.get_legend().texts] == ["a", "b"]
    plot(bead, "fields-u", ax=profiles)
    plot(bead, "map-u", ax=colours)
    assert len(profiles.lines) == 3 and colours.collections and not figure.legends
    for ax, message in ((series, "panels. Choose columns="), (figure, "not Figure")):
        with pytest.raises(ProblemError, match=message):
            plot(bead, ax=ax)


def fit_of(files, experiments):
    t = np.tile([1.0, 2, 3], len(files))
    rows = {"t": t, "data": t, "fit": t + 0.1, "residual": 0 * t - 0.1, "limit": 0 * t}
    rows |= {"file": np.repeat(files, 3), "series": np.repeat("u_max", len(t))}
    rows["experiment"] = np.repeat(np.arange(len(files)) + 1, 3)
    found = {"k": 1.0}, {"k": 0.1}, {}, {}, 1.0, {}, [], 1
    return Fit(*found, experiments=experiments, tables=({"t": t}, rows, {}))


@pytest.mark.parametrize(
    ("files", "experiments", "titles"),
    [
        (["a", "b"], [{"L": 1, "T": 5, "file": "a"}, {"L": 3, "T": 5, "file": "b"}], "L = 1|L = 3"),
        (["x/a.csv", "x/b.csv"], [], "a.csv|b.csv"),
        (["data", "data"], [], "experiment 1|experiment 2"),
    ],
)
def test_experiments_are_named_by_what_differs(files, experiments, titles):
    assert "|".join(k.get_title() for k in plot(fit_of(files, experiments)).axes[::2]) == titles


def test_overlaid_residuals_have_a_legend_and_a_fit_goes_into_axes():
    found = fit_of(["a.csv"], [])
    _, residuals = plot({"one": found, "two": found}).axes
    assert [text.get_text() for text in residuals.get_legend().texts] == ["one", "two"]
    plot(found, ax=(ax := Figure().add_subplot()))
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 2, 3], [1.1, 2.1, 3.1]]
    with pytest.raises(ProblemError, match="several panels"):
        plot(fit_of(["a", "b"], []), ax=ax)
