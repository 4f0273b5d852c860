"""The splitting and the lifting rewrite forms. Their values must stay what UFL says they are."""

import operator

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.utils.stacks import StackDict

from fcn_dolfinx import Interval, Problem
from fcn_dolfinx.forms.algebra import SPACE, STATE, TIME
from fcn_dolfinx.forms.lifting import Lifted
from fcn_dolfinx.forms.space import Space
from fcn_dolfinx.forms.terms import split
from fcn_dolfinx.mesh.domain import Domain

LINE = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1)
ONE = Space(Domain(LINE, MPI.COMM_WORLD), 1, ["u"])
ALGEBRA = ONE.algebra
x, t, v = ONE.domain.x[0], ALGEBRA.new_symbol(), ufl.TestFunction(ONE.scalar)
u = ALGEBRA.declare(fem.Function(ONE.scalar, name="state"), SPACE | STATE)

OPERATIONS = [
    *(operator.add, operator.sub, operator.mul) * 3,
    lambda a, b: a / (2 + b**2),
    lambda a, b: a**3 + b,
    lambda a, b: (1 + a**2) ** 0.7 * b,
    lambda a, b: ufl.sin(a) * b,
    lambda a, b: ufl.conditional(a < b + 0.123, a, 2 * b),
    ufl.max_value,
]


def formula(shape, numbers, depth=4):
    """A random expression. One generator draws its shape, and the other its numbers."""
    if not depth or shape.random() < 0.1:
        return numbers.uniform(0.3, 0.9) * [x, t, u][shape.integers(3)]
    operation = OPERATIONS[shape.integers(len(OPERATIONS))]
    return operation(formula(shape, numbers, depth - 1), formula(shape, numbers, depth - 1))


def drawn(shape, numbers=0):
    return formula(np.random.default_rng(shape), np.random.default_rng(numbers))


def value(expression, at):
    """By UFL's own evaluation, where `at` holds x, t and u."""
    known = {t: at[1], u: at[2], v: 1.0}
    for constant in ufl.algorithms.analysis.extract_constants(expression):
        if constant.ufl_shape:
            expression = ufl.replace(expression, {constant: ufl.as_vector(constant.value.tolist())})
    return float(expression.evaluate((at[0],), known, (), StackDict()))


def parts_of(integrand):
    (integral,) = (integrand * ONE.dx).integrals()
    return split([(integral, ALGEBRA.monomials(integrand))], ALGEBRA)


def total(pieces, at):
    terms = [term for _, listed in pieces for term in listed]
    return sum(scale * np.prod([value(f, at) for f in factors]) for scale, factors in terms)


@pytest.mark.parametrize("seed", range(30))
def test_the_parts_add_up_and_keep_their_promises(seed):
    load = ufl.replace(drawn(seed + 100), {u: x})
    integrand = (drawn(seed) - load + (x + t) * (u + t) + 2 * u * x) * v
    parts = parts_of(integrand)
    at = np.random.default_rng(seed).uniform(0.1, 1, 3)
    found = sum(total(p, at) for p in (parts.linear, parts.moving, parts.nonlinear))
    for in_time, pieces in parts.separable.items():
        found += np.prod([value(f, at) for f in in_time]) * total(pieces, at)
        assert all(ALGEBRA.depends(factor) == TIME for factor in in_time)
        assert total(pieces, at * [1, 5, 2]) == pytest.approx(total(pieces, at))
    assert found == pytest.approx(value(integrand, at), rel=1e-11)
    assert total(parts.linear, at * [1, 5, 2]) == pytest.approx(2 * total(parts.linear, at))
    assert total(parts.moving, at * [1, 1, 2]) == pytest.approx(total(parts.moving, at))


@pytest.mark.parametrize(
    ("density", "kind"),
    [
        (ufl.exp(x) * (u + u.dx(0)) / 2, "linear"),
        ((x + t) * ufl.sin(t) * x, "separable"),
        (ufl.sin(x - t), "moving"),
        (t * u, "nonlinear"),
        (u * u.dx(0), "nonlinear"),
        (abs(u), "nonlinear"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_term_is_assembled_no_more_often_than_it_must(density, kind):
    parts = vars(parts_of(density * v))
    assert [name for name, pieces in parts.items() if pieces] == [kind]


@pytest.mark.parametrize("seed", range(30))
def test_lifting_keeps_the_value_as_time_goes_on(seed):
    expression = drawn(seed) + drawn(seed + 100) * drawn(seed + 200)
    lifted = Lifted([expression], ALGEBRA, ONE.mesh)
    for at in np.random.default_rng(seed).uniform(0.1, 1, (2, 3)):
        ALGEBRA.values[t] = at[1]
        lifted.refresh()
        blind_to_t = at * [1, np.nan, 1]
        assert value(lifted.expressions[0], blind_to_t) == pytest.approx(value(expression, at))


@pytest.mark.parametrize("seed", range(30))
def test_other_numbers_need_no_other_kernel(seed):
    def signature(expression):
        return (Lifted([expression], ALGEBRA, ONE.mesh).expressions[0] * v * ONE.dx).signature()

    assert signature(drawn(seed, 1)) == signature(drawn(seed, 2)) != signature(drawn(seed) * x)
