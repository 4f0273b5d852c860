"""Solubility, contacts, fractures and species in one region. Under mpirun it repeats some."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.io.gmsh import read_from_msh
from hypothesis import given
from hypothesis import strategies as st
from launching import finish, start_python
from layers import Layer, Slab, inverted, tang
from meshing import group, meshed
from mpi4py import MPI

from fcn_dolfinx import (
    Box,
    Darcy,
    Dirichlet,
    Dispersion,
    Flux,
    Fracture,
    Inlet,
    Interval,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Species,
    Table,
    fit,
    load,
    solve,
)

HALVES = {"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1}
AS_GIVEN = {"mesh_tol": None, "tol": 1e-5}
PAIR = Problem(mesh=Interval(0, 2, 8), degree=3, regions=HALVES, alpha=1, t_end=1, **AS_GIVEN)
SQUARE = {"mesh": Rectangle((0, 0), (2, 2), 4), "degree": 1}
THREE = Slab((Layer(initial=0.5), Layer(0.3, 4, 2, contact=1.5), Layer(2, 0.2, initial=1)))


def check_slab(slab, dim=1, within=1e-4, **keywords):
    result, (values, flux) = solve(slab.problem(dim, **keywords)), slab.truth()
    assert result.sample(slab.points(dim)) == pytest.approx(values, abs=within * values.max())
    assert result.series["u_flux_xmin"][-1] == pytest.approx(flux, abs=within * values.max())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_layers_follow_their_transform(dim):
    check_slab(THREE, dim, 1e-4 if dim < 3 else 5e-4, cells=4)


@pytest.mark.parametrize("scheme", ["l1", "alikhanov"])
def test_the_papers_family_takes_interfaces(scheme):
    check_slab(THREE, within=2e-3, scheme=scheme, steps=200, tol=None)


def sizes(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda v: float(np.exp(v)))


LAYERS = st.builds(
    Layer,
    sizes(0.2, 50),
    sizes(1e-4, 1e4),
    sizes(0.3, 3),
    st.sampled_from([0.4, 0.7, 1.0]),
    st.sampled_from([0.0, 2.0]),
    st.none() | st.just(0.0) | sizes(0.1, 100),
)


@given(
    st.builds(
        Slab, st.tuples(LAYERS, LAYERS, LAYERS), st.booleans(), *[st.sampled_from([0, 0.8])] * 2
    )
)
def test_generated_layers(slab):
    check_slab(slab, within=3e-4)


def test_a_solubility_may_follow_the_temperature():
    """Mixing is fast, so the two halves share a fixed amount in the ratio S(t)."""
    heated = replace(PAIR, diffusivity=1e5, initial=1, solubility={"b": lambda t: 1 + 4 * t})
    result = solve(heated)
    assert result.sample([0.5, 1.5]) == pytest.approx([2 / 6, 10 / 6], rel=1e-4)
    assert result.series["u_amount"] == pytest.approx(2, rel=1e-7)


def test_a_contact_may_close():
    valve = {("a", "b"): Table([0, 0.5, 0.5, 1], [0, 0, 2, 2])}
    result = solve(replace(PAIR, diffusivity=1e5, initial={"a": 1}, contacts=valve))
    assert -np.diff(result.sample([0.5, 1.5])) == pytest.approx(np.exp(-2), rel=1e-3)


def test_a_steady_shell_adds_up_its_resistances():
    ends = {"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
    shell = replace(
        PAIR, mesh=Interval(0.5, 2, 12), symmetry="spherical", capacity=0, boundary=ends
    )
    shell = replace(shell, solubility={"b": 3}, contacts={("a", "b"): 2})
    flux = solve(shell).series["u_flux_xmin"][-1]
    assert flux == pytest.approx(4 * np.pi / (1 + 1 / 2 + 0.5 / 3), rel=1e-6)


def test_a_nonlinear_diffusivity_crosses_a_border():
    """With D = u, u² is linear in each half, and the slopes are equal."""
    ends = {"xmin": Dirichlet(2), "xmax": Dirichlet(1)}
    steady = replace(PAIR, capacity=0, initial=1, diffusivity=lambda u: u, boundary=ends)
    result = solve(replace(steady, solubility={"b": 2}))
    assert result.sample([1 - 1e-7, 1 + 1e-7]) == pytest.approx([1, 2], rel=1e-3)


def trapping(mesh):
    """Mixing is fast, so the free species decays at the rate 1, half of the traps' own."""
    free = Species(initial=1, diffusivity=1e5, reaction={"b": lambda free: -2 * free})
    bound = Species(region="b", initial=0.5, diffusivity=0, reaction=lambda free: 2 * free)
    species = {"free": free, "bound": bound}
    return replace(PAIR, mesh=mesh, species=species, integrals={"held": lambda bound: bound})


def check_trapping(folder):
    result, bound = solve(trapping(Interval(0, 2, 2)), out=folder), 2.5 - 2 / np.e
    for name in ("bound_min", "bound_max", "bound_integral", "bound_amount", "held"):
        assert result.series[name][-1] == pytest.approx(bound, rel=1e-4)
    total = result.series["free_amount"] + result.series["bound_amount"]
    assert total == pytest.approx(2.5, rel=1e-7)
    expected = pytest.approx([np.nan, bound, bound], rel=1e-4, nan_ok=True)
    assert result.sample([0.9, 1, 1.5], "bound") == expected
    assert load(folder).sample([0.9, 1.1, 1.5], "bound")[-1] == expected
    again = replace(problem := trapping(Interval(0, 2, 4)), initial=result, t_end=1e-9)
    species = {name: replace(one, initial=None) for name, one in problem.species.items()}
    assert solve(replace(again, species=species)).sample([0.9, 1, 1.5], "bound") == expected


def test_a_species_in_one_region(tmp_path):
    check_trapping(tmp_path)


def test_a_species_in_one_region_takes_only_its_part_of_the_sides():
    inner = Species(region="b", diffusivity={"b": 1}, source=1, capacity=0, boundary=Dirichlet(1))
    series = solve(replace(PAIR, species={"u": inner})).series
    assert [series[n][-1] for n in ("u_max", "u_flux_boundary")] == pytest.approx([1.5, -1])


def check_frames(folder):
    problem = THREE.problem(2, cells=4, t_end=0.5)
    solve(problem, out=folder)
    with pytest.raises(ProblemError, match="this differs: contacts"):
        solve(replace(problem, contacts={("l2", "l1"): 1.6}), out=folder, resume=True)
    solve(problem, out=folder, resume=True, t_end=1)
    assert load(folder).sample(THREE.points(2))[-1] == pytest.approx(THREE.truth()[0], abs=3e-4)


def test_frames_show_the_jump_and_a_run_resumes(tmp_path):
    check_frames(tmp_path)


def check_periodic():
    check_slab(THREE, 2, cells=4, periodic="y")


def test_a_border_may_cross_a_periodic_side():
    check_periodic()


def check_own_mesh():
    corners, unghosted = [(0, 0), (3, 1)], meshes.GhostMode.none
    quadrilateral = meshes.CellType.quadrilateral
    mesh = meshes.create_rectangle(
        MPI.COMM_WORLD, corners, (12, 5), quadrilateral, ghost_mode=unghosted
    )
    check_slab(THREE, 2, mesh=mesh)


def test_quadrilaterals():
    check_own_mesh()


def check_tags(source):
    """Two blocks in series, of which a fracture on their border stores 0.1 × the mean u there."""
    ends = {"côté gauche": Dirichlet(1), 2: Dirichlet(0)}
    blocks = Problem(mesh=source, alpha=1, t_end=100, boundary=ends, mesh_tol=1e-2)
    blocks = replace(blocks, solubility={2: 3}, fractures={"interface": Fracture(0.1)})
    series = solve(replace(blocks, contacts={("grès fin", 2): 1.5})).series
    assert series["u_flux_2"][-1] == pytest.approx(-0.5, rel=1e-3)
    assert series["u_amount"][-1] == pytest.approx(0.75 + 0.25 + 0.05, rel=1e-3)


def test_a_file_and_dolfinxs_mesh_data_name_regions_and_fractures(tmp_path):
    check_tags(path := tagged_blocks(tmp_path))
    check_tags(read_from_msh(path, MPI.COMM_WORLD, gdim=2))


def tagged_blocks(folder):
    """DOLFINx's reader wants each cell in exactly one group."""
    with meshed(path := folder / "blocks.msh", 2, MeshSizeMax=0.15) as occ:
        occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 1, 1))] for x in (0, 1)))
        occ.synchronize()
        for one in [(2, 0, 1, 1, "grès fin"), (2, 1, 2, 2), (1, 1, 1, 7, "interface")]:
            group(*one)
        group(1, 0, 0, 1, "côté gauche")
        group(1, 2, 2, 2)
    return path


def check_water_through_layers():
    flow = Darcy(2.4, heads={"xmin": 1, "xmax": 0})
    check_slab(replace(THREE, velocity=0.8), 2, cells=4, velocity=flow)


def test_darcy_flow_crosses_borders():
    check_water_through_layers()


def single_fracture(dim, inside=True, **keywords):
    """The water's speed is 1, and the rock diffuses only across the fracture."""
    depths = 0.3 * np.array([0.03, 0.1, 0.25, 0.55])
    lines = [*-depths[::-1], 0, *depths] if inside else list(depths)
    corners, cells = ((0, -0.3 * inside, 0)[:dim], (3, 0.3, 1)[:dim]), (18, len(lines) + 1, 1)[:dim]
    mesh = (Rectangle if dim == 2 else Box)(*corners, cells, breaks=([], lines, [])[:dim])
    fracture = Fracture(0.02 if inside else 0.01, 0.1, conductivity=3, **keywords)
    return Problem(
        mesh=mesh,
        degree=2,
        alpha=1,
        t_end=1.5,
        sides={"crack": lambda x: np.isclose(x[1], 0)},
        fractures={"crack": fracture},
        capacity=0.2,
        diffusivity=np.diag([1e-9, 5e-4, 1e-9][:dim]),
        velocity=Darcy(1e-20, heads={"xmin": 1, "xmax": 0}),
        boundary={"xmin": Inlet(1), "xmax": Inlet(0)},
        **AS_GIVEN,
    )


def check_fracture(problem, dim=2, **keywords):
    result, x = solve(problem), np.array([0, 0.5, 1, 1.5])
    truth = tang(x, 1.5, 1, 0.1, np.sqrt(0.2 * 5e-4) / 0.01, **keywords)
    points = np.column_stack([x, 0 * x, 0 * x + 0.3])[:, :dim]
    assert result.sample(points) == pytest.approx(truth, abs=1e-3)
    water = problem.fractures["crack"].aperture
    assert result.series["discharge_xmax"][-1] == pytest.approx(water, rel=1e-8)
    assert result.series["u_entered_xmin"][-1] == pytest.approx(1.5 * water, rel=1e-6)
    return result


def check_tang(dim=2, inside=True):
    series = check_fracture(single_fracture(dim, inside), dim).series
    entered = series["u_entered_xmin"] + series["u_entered_xmax"]
    assert series["u_amount"] == pytest.approx(entered, abs=1e-8)


@pytest.mark.parametrize(("dim", "inside"), [(2, True), (2, False), (3, False)])
def test_a_fracture_follows_tangs_solution(dim, inside):
    check_tang(dim, inside)


def test_the_chosen_mesh_is_layered_along_a_fracture():
    """The test holds on a band, into which the thin cells beside the fracture fall."""
    free = {"mesh": Rectangle((0, -0.3), (3, 0.3)), "degree": None, "tol": None, "mesh_tol": "auto"}
    problem = replace(single_fracture(2), **free, sides={"crack": lambda x: abs(x[1]) < 0.01})
    assert check_fracture(problem).summary["dofs"] < 10_000


def check_layers(dim):
    """The layers fill the body and the fracture exactly, also in the corner where two meet."""
    mesh = (Rectangle if dim == 2 else Box)((0,) * dim, (1,) * dim, 2)
    sheets = dict.fromkeys(["xmin", "ymin"], Fracture(0.1, 1))
    body = Problem(mesh=mesh, alpha=1, t_end=1, diffusivity=0.1, initial=1, fractures=sheets)
    result = solve(body, mesh_tol=0.2, degree=1, tol=0.01)
    assert result.summary["cells"] > 4 * dim**3
    assert result.series["u_amount"] == pytest.approx(1.2)
    mesh = result.u.function_space.mesh  # Cells that did not match would have more outer faces.
    area = fem.assemble_scalar(fem.form(1 * ufl.ds(mesh)))
    assert mesh.comm.allreduce(area) == pytest.approx(2 * dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_fill_the_body(dim):
    check_layers(dim)


@pytest.mark.parametrize("mesh", [Interval(0, 3, 7), Rectangle((0, 0), (3, 1))])
def test_the_chosen_mesh_finds_the_borders(mesh):
    free = {"degree": None, "tol": None, "mesh_tol": "auto"}
    check_slab(THREE, len(mesh.lower), 3e-3, mesh=mesh, **free)


def test_a_fit_finds_a_solubility_and_a_contact():
    def slab(S=2.0, h=1.0):
        return Slab((Layer(contact=h), Layer(0.3, S)))

    def model(S=2.0, h=1.0):
        return slab(S, h).problem(probes={"a": 1 - 1e-7, "b": 1 + 1e-7})

    t = np.array([0.1, 0.3, 0.6, 1])
    _, a, b, _ = np.transpose([slab(4, 2.5).truth(at)[0] for at in t])
    found = fit(model, {"t": t, "u_a": a, "u_b": b}, ["S", "h"], sigma=1e-2)
    assert found.parameters == pytest.approx({"S": 4, "h": 2.5}, rel=1e-3)


def test_a_fit_finds_an_aperture():
    def model(aperture=0.02):
        sheet = {"crack": Fracture(aperture, 0.1, conductivity=3)}
        return replace(single_fracture(2, False), fractures=sheet, probes={"p": (1, 0)}, tol=None)

    t = np.linspace(0.8, 1.5, 6)
    data = {"t": t, "u_p": [tang(1.0, at, 1, 0.1, 1.0) for at in t]}
    found = fit(model, data, ["aperture"], sigma=0.01)
    assert found.parameters["aperture"] == pytest.approx(0.01, rel=0.01)


def test_reactions_act_in_a_fracture():
    problem = replace(single_fracture(2, capacity=0.2), t_end=1, boundary=None, velocity=None)
    problem = replace(problem, fractures={"crack": Fracture(0.5, capacity=0.2)}, initial=1)
    series = solve(replace(problem, reaction=lambda u: -0.2 * u)).series
    assert series["u_amount"][-1] == pytest.approx(0.2 * (1.8 + 1.5) / np.e, rel=1e-4)


def test_a_tracer_decays_as_tang_found():
    problem = single_fracture(2, reaction=lambda u: -0.7 * u)
    check_fracture(replace(problem, reaction=lambda u: -0.7 * 0.2 * u), decay=0.7)


def test_a_fracture_may_have_a_memory_of_its_own():
    problem = replace(single_fracture(2, alpha=1), alpha=0.6, memory_in="flux")
    check_fracture(problem, moves=lambda s: s**0.4)


@pytest.mark.parametrize("method", [{}, {"steps": 60}])
def test_a_fracture_may_have_an_immobile_zone(method):
    """Mixing is fast, so the source fills rock and fracture as one."""
    sheet = {"ymin": Fracture(0.5, alpha=[(1, 1), (0.5, 2)])}
    mesh = Rectangle((0, 0), (1, 1), 2)
    body = Problem(
        mesh=mesh, alpha=1, t_end=1, diffusivity=1e5, source=1, fractures=sheet, **AS_GIVEN
    )
    series = solve(body, **method).series
    truth = inverted(lambda s: 1.5 / s / (1.5 * s + np.sqrt(s)), 1)
    assert [series[n][-1] for n in ("u_max", "u_amount")] == pytest.approx([truth, 1.5], rel=1e-3)


def check_crossing(folder):
    lines = {"cross": lambda x: np.isclose(x[0], 0.5) | np.isclose(x[1], 0.5)}
    sheets = {"cross": Fracture(0.1, 30), "ymin": Fracture(0.2, 5)}
    ends = {"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
    square = Problem(mesh=Rectangle((0, 0), (1, 1), 4), alpha=1, t_end=50, **AS_GIVEN)
    series = solve(replace(square, sides=lines, fractures=sheets, boundary=ends), out=folder).series
    assert series["u_flux_xmin"][-1] == pytest.approx(1 + 3 + 1, rel=1e-4)
    assert series["u_amount"][-1] == pytest.approx((1 + 0.2 + 0.2) / 2, rel=1e-4)
    faces = np.array(load(folder).summary["fractures"])
    assert np.linalg.norm(faces[:, 0] - faces[:, 1], axis=1).sum() == pytest.approx(3)
    assert 'NumberOfElements="12"' in (folder / "fractures.xdmf").read_text()


def test_crossing_fractures_conduct_and_are_recorded(tmp_path):
    check_crossing(tmp_path)
    solve(PAIR, out=tmp_path, overwrite=True)
    assert not (tmp_path / "fractures.xdmf").exists()


def test_a_face_between_the_ends_of_two_fractures_is_no_part_of_them():
    lines = {"both": lambda x: np.isclose(x[1], 0.5) | np.isclose(x[1], 1)}
    sheets = {"both": Fracture(0.1)}
    series = solve(replace(PAIR, **SQUARE, sides=lines, fractures=sheets, initial=1)).series
    assert series["u_amount"][0] == pytest.approx(4 + 0.1 * 4)


def check_fracture_through_a_border():
    crack = {"sides": {"s": lambda x: np.isclose(x[1], 1)}, "solubility": {"b": 3}}
    ends = {"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
    rock = replace(PAIR, **SQUARE, **crack, capacity=0, diffusivity=1e-3, boundary=ends)
    series = solve(replace(rock, fractures={"s": Fracture(0.1, 50)})).series
    assert series["u_flux_xmin"][-1] == pytest.approx(5.002 / (1 + 1 / 3), rel=1e-5)

    wet = {"s": Fracture(0.1, Dispersion(0.1), conductivity=100)}
    flow, ends = Darcy(1e-3, heads={"xmin": 1, "xmax": 0}), {"xmin": Inlet(1), "xmax": Inlet(0)}
    rock = replace(rock, capacity=0.1, initial=1, solubility={"b": 1}, boundary=ends)
    series = solve(replace(rock, fractures=wet, velocity=flow)).series
    assert [series["u_min"][-1], series["u_max"][-1]] == pytest.approx([1, 1], abs=1e-4)


def test_a_fracture_passes_through_a_border():
    check_fracture_through_a_border()


def test_a_disc_shaped_fracture_carries_thiems_flow():
    well = Problem(
        mesh=Rectangle((1, 0), (3, 1), (8, 2)),
        symmetry="cylindrical",
        degree=2,
        alpha=1,
        t_end=1,
        initial=1,
        sides={"disc": lambda x: np.isclose(x[1], 0.5)},
        fractures={"disc": Fracture(0.01, 1, conductivity=300)},
        velocity=Darcy(1, heads={"xmin": 1, "xmax": 0}),
        boundary={"xmin": Inlet(1), "xmax": Inlet(0)},
        **AS_GIVEN,
    )
    series = solve(well).series
    assert series["discharge_xmax"][-1] == pytest.approx(2 * np.pi * 4 / np.log(3), rel=1e-5)
    assert [series["u_min"][-1], series["u_max"][-1]] == pytest.approx([1, 1], abs=1e-7)


def test_a_test_that_no_boundary_face_passes_names_inner_ones():
    middle, ends = (
        {"middle": lambda x: np.isclose(x[0], 0.5)},
        {"middle": Flux(1), "xmax": Dirichlet(0)},
    )
    series = solve(replace(PAIR, capacity=0, sides=middle, boundary=ends)).series
    assert series["u_max"][-1] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solubility": 2}, "solubility must be a dict"),
        ({"solubility": {"a": 0}}, "solubility must be positive"),
        ({"solubility": {"a": lambda u: u}}, "solubility"),
        ({"solubility": {"c": 2}}, "no region 'c'"),
        ({"solubility": {"a": 2}, "bounded": True, "degree": 1}, "Leave out bounded"),
        ({"solubility": {"a": 2}, "periodic": "x"}, "Shift the pattern"),
        ({"contacts": {"a": 1}}, "contacts must be a dict"),
        ({"contacts": {("a", "b"): -1}}, "cannot be negative"),
        ({"contacts": {("a", "b"): 1, ("b", "a"): 1}}, "on another contact"),
        (
            {"contacts": {("a", "c"): 1}, "regions": HALVES | {"c": lambda x: x[0] > 1.5}},
            "share no",
        ),
        ({"species": {"u": Species(region="a", boundary={"xmax": Flux(1)})}}, "does not touch"),
        ({"species": {"u": Species(region="a", source=PointSource(1.5, 1))}}, "point outside 'a'"),
        ({"species": {"u": Species(region="a", capacity={"b": 1})}}, "in all of 'a'"),
        (
            {"solubility": {"a": 2}, "diffusivity": 0, "flux": lambda u: -ufl.grad(u)},
            "needs a diff",
        ),
        (
            {
                "solubility": {"a": 2},
                "sides": {"s": lambda x: x[0] == 1},
                "boundary": {"s": Flux(1)},
            },
            "a value on either side",
        ),
        ({"fractures": {"xmin": 1e-3}}, "fractures must be a dict"),
        ({"fractures": {"xmin": Fracture(1)}}, "In 1D"),
        (SQUARE | {"fractures": {"xmin": Fracture(1, conductivity=1)}}, "needs velocity=Darcy"),
        (SQUARE | {"fractures": {"xmin": Fracture(lambda x: x[1] - 1)}}, "aperture cannot be neg"),
        (SQUARE | {"fractures": {"xmin": Fracture(1, alpha=0.5)}}, "memory_in must be stated"),
        (
            SQUARE
            | {"sides": {"s": lambda x: np.hypot(*(x - 1)) < 0.8}, "fractures": {"s": Fracture(1)}},
            "fills whole cells",
        ),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ProblemError, match=message):
        solve(replace(PAIR, **keywords))


def test_on_three_ranks(tmp_path):
    tagged_blocks(tmp_path)
    finish(start_python(__file__, tmp_path, ranks=3))


if __name__ == "__main__":
    for dim in (1, 3):
        check_slab(THREE, dim, 1e-4 if dim < 3 else 5e-4, cells=4)
    for check in (check_periodic, check_own_mesh, check_water_through_layers, check_tang):
        check()
    check_fracture_through_a_border()
    check_layers(2)
    check_tags(read_from_msh(Path(sys.argv[1], "blocks.msh"), MPI.COMM_WORLD, gdim=2))
    for check in (check_trapping, check_frames, check_crossing):
        check(Path(sys.argv[1], check.__name__))


def test_a_run_does_not_resume_with_its_interfaces_changed(tmp_path):
    def block(border=0.5, crack=0.5, alpha=None):
        return Problem(
            mesh=Rectangle((0, 0), (1, 1), 4),
            alpha=1,
            t_end=1,
            steps=1,
            scheme="radau",
            memory_in="flux",
            regions={"a": lambda x: x[0] < border, "b": lambda x: x[0] > border},
            contacts={("a", "b"): 1},
            sides={"crack": lambda x: np.isclose(x[1], crack)},
            fractures={"crack": Fracture(0.1, alpha=alpha)},
        )

    solve(block(), out=tmp_path)
    changes = [("regions", block(0.25)), ("fractures", block(crack=0.25))]
    for name, changed in [*changes, ("fractures", block(alpha=0.5))]:
        with pytest.raises(ProblemError, match=f"this differs: .*{name}"):
            solve(changed, out=tmp_path, resume=True)
