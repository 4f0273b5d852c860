"""A slug of tracer in a stream, whose bed holds some back. In metres, seconds and grams.

The tail falls like t^(−1−α) until, near t = `longest`, the bed has given all of it back.
"""

from fcn_dolfinx import Flux, Inlet, Interval, PointSource, Problem, Slug, Tempered


def problem(alpha: float = 0.3, exchange: float = 3e-4, longest: float = 1e5) -> Problem:
    return Problem(
        mesh=Interval(-50, 400),
        alpha=[(1.0, 1.0), (Tempered(alpha, 1 / longest), exchange)],
        t_end=3e5,
        velocity=0.1,
        diffusivity=0.5,
        source=Slug(PointSource(0.0, 11 / 0.25)),  # 11 g, over a cross-section of 0.25 m².
        boundary={"xmin": Inlet(0.0), "xmax": Flux(0.0)},
        probes={"station": 300.0},
        units={"t": "s", "x": "m", "u": "g/m³"},
    )
