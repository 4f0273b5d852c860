"""Units, durations, long files, and the objects of pandas and xarray."""

import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launching import ROOT

from fcn_dolfinx import Interval, Problem, ProblemError, Table, fit, solve
from fcn_dolfinx.model.datafiles.records import Layout
from fcn_dolfinx.studies.reading import Reading, read_experiment

T, X = np.array([0.5, 1.0, 2.0]), np.array([0.25, 0.5, 1.0, 1.5])
U = np.exp(-0.5 * T)
FIELD = 10 * T[:, None] + X
HOURS_AND_CM = {"t": "h", "x": "cm"}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "data.csv").write_text(text)
        return path

    return save


def measured(data, units=HOURS_AND_CM, column=None, series=None, position=None, at=None, **layout):
    """As `fit` reads it."""
    problem = Problem(mesh=Interval(0, 2, 2), alpha=1, t_end=1, units=units)
    reading = Reading(Layout(**layout), column, series, position, at, None, None, False, None)
    sources = [("the data", data, *reading.times_by_file(1))]
    return read_experiment(sources, problem, reading)[0][0]


def lines(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def test_a_file_in_minutes_gives_the_rate_per_hour(saved):
    def decay(k=1.0):
        return Problem(alpha=1, t_end=2, initial=1, reaction=lambda u: -k * u, units={"t": "h"})

    found = fit(decay, saved(lines("time (min),u", 60 * T, U)), "k")
    assert found.parameters["k"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("header", ["time (min),rain", "time,rain\nmin,mm/h"])
def test_a_table_in_minutes_drives_a_model_in_hours(saved, header):
    rain = Table.read(saved(lines(header, [0, 60, 60, 120], [1, 1, 3, 3])))
    for source in (rain, lambda t: rain(t)):
        problem = Problem(alpha=1, t_end=2, source=source, units={"t": "h"})
        assert solve(problem).series["u"][-1] == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        *((name, 60) for name in ["time (min)", "t/min", "Time in min", "time_min", "Minutes"]),
        ('"Time, s"', 3600),
        ("Time [days after dosing]", 1 / 24),
        ("time,u_max\nmin,mg/L", 60),
        ("Age,u_max\n(d),(mg/L)", 1 / 24),
        ("Age,u_max\nweeks,mg/L", 1 / 168),
        ("time (hours)", 1),
        ("time", 1),
    ],
)
def test_times_are_converted(saved, header, factor):
    path = saved(lines(header if "u_max" in header else f"{header},u_max", factor * T, U))
    assert measured(path).times == pytest.approx(T, rel=1e-14)
    assert Table.read(path).in_unit("h").times == pytest.approx(T, rel=1e-14)
    assert measured(path, units=None).times == pytest.approx(factor * T)
    assert measured(path, time_scale=2).times == pytest.approx(2 * factor * T)
    assert Table.read(path, time_scale=2).in_unit("h").times == pytest.approx(2 * factor * T)


def test_start_is_on_the_files_clock_and_dates_take_the_models_unit(saved):
    assert measured(saved(lines("t (min),u_max", 5 + 60 * T, U)), start=5).times == pytest.approx(T)
    dates = saved("Date,u_max\n2024-03-01,1\n2024-03-03,2")
    for time_unit in (None, "d"):
        assert measured(dates, time_unit=time_unit).times.tolist() == [0, 48]


@pytest.mark.parametrize("unit", ["m", "PV", "h^0.5", "1000 s"])
def test_a_unit_that_is_not_known_is_refused(saved, unit):
    path = saved(lines(f"time ({unit}),u_max", T, U))
    with pytest.raises(ProblemError, match=r"cannot be converted to 'h'.*`time_scale=`"):
        measured(path)
    assert measured(path, units={"t": unit}).times == pytest.approx(T)


@pytest.mark.parametrize(
    ("header", "keywords"),
    [
        ("Depth,A,B,C\nmm,mg/L,mg/L,mg/L", {"position": "depth", "column": [*"ABC"], "at": T}),
        ("Cores,May\nDepth,A,B,C\nmm,wt. percent,,", {"position": "depth", "at": T}),
        ("Depth (mm),30 min,1 h,2 h", {}),
        ("depth_mm,t=0.5,t=1,t=2", {}),
        ("Depth (mm),Hour 0.5,Hour 1,Hour 2", {"position": "depth"}),
        ("x (mm),0.5,1,2", {}),
        ("Depth (mm),Cl 0.5 h (%),Cl 1 h (%),Cl 2 h (%)", {}),
    ],
)
def test_a_column_for_each_time(saved, header, keywords):
    one = measured(saved(lines(header, 10 * X, *FIELD)), **keywords)
    assert one.values == pytest.approx(FIELD.ravel())
    assert 10 * one.times + one.points[:, 0] == pytest.approx(one.values)


@pytest.mark.parametrize(
    "names", ["2.5 mm,5 mm,1 cm,0.015 m", "x=0.25,x=0.5,x=1,x=1.5", "0.25,0.5,1,1.5"]
)
def test_a_column_for_each_place(saved, names):
    one = measured(saved(lines(f"time (min),{names}", 60 * T, *FIELD.T)))
    assert one.values == pytest.approx(FIELD.ravel())
    assert 10 * one.times + one.points[:, 0] == pytest.approx(one.values)


@pytest.mark.parametrize(
    "header", ["t,1,2,3", "t,1 mM,2 mM,5 mM", "t,x1,x2,x3", "Depth,1,2,3", "Depth,T1,T2,T3"]
)
def test_headers_that_may_only_number_the_columns_are_refused(saved, header):
    with pytest.raises(ProblemError, match="series"):
        measured(saved(lines(header, T, U, U, U)))


def test_headers_in_several_units_need_the_models(saved):
    with pytest.raises(ProblemError, match="differ in unit"):
        measured(saved(lines("Depth,30 min,1 h,2 h", X, *FIELD)), units=None)


@pytest.mark.parametrize(
    ("header", "cells", "times"),
    [
        ("time", ["4:30:00", "25:00:00"], [4.5, 25]),
        ("time", ["0:30:00", "1:00:00", "2:00:00"], [0.5, 1, 2]),
        ("time", ["-0:30:00", "0:00:00", "6:00:00"], [-0.5, 0, 6]),
        ("time", ["0 days 12:00:00", "1 days 02:00:00"], [12, 26]),
        ("Elapsed", ["8:00", "9:00"], [8, 9]),
        ("time (mm:ss)", ["30:00", "90:00"], [0.5, 1.5]),
        ("time", ["08:00", "09:00"], [0, 1]),
        ("time", ["23:00", "24:00", "01:00"], [0, 1, 2]),
    ],
)
def test_durations_count_from_their_own_zero(saved, header, cells, times):
    path = saved(lines(f"{header},u", cells, range(len(cells))))
    assert Table.read(path, time_unit="h").times.tolist() == times


def test_what_may_be_a_duration_or_a_time_of_day_needs_a_start(saved):
    path = saved("time,u\n2:00:00,1\n4:00:00,2")
    with pytest.raises(ProblemError, match=r"time passed, or the time of day.*`start=`"):
        Table.read(path, time_unit="h")
    assert Table.read(path, time_unit="h", start=0).times.tolist() == [2, 4]
    assert Table.read(path, time_unit="h", start="2:00").times.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("durations.ods", [0.5, 12.5, 25.5, 49.5]),
        ("negative.xlsx", [-0.5, 0, 6, 24, 48]),
        ("past-midnight.xlsx", [0, 2, 4, 6, 8, 10]),
    ],
)
def test_durations_in_spreadsheets(name, times):
    assert Table.read(ROOT / "tests/data" / name, time_unit="h").times.tolist() == times


@pytest.mark.parametrize("name", ["cut.xls", "damaged.xlsx", "spill.xlsx"])
def test_a_damaged_workbook_gets_one_plain_message(name, capfd):
    with pytest.raises(ProblemError, match=f"Cannot read .*{name}"):
        Table.read(ROOT / "tests/data" / name)
    assert capfd.readouterr().err == ""


SPANS, DATES = pd.to_timedelta(T, "h"), pd.Timestamp("2024-03-01") + pd.to_timedelta(T, "h")


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (pd.Series(U, T, name="u_max"), {}),
        (pd.Series(U, SPANS, name="u_max"), {}),
        (pd.Series(U, DATES, name="u_max"), {"start": "2024-03-01"}),
        (pd.Series(U, DATES.tz_localize("Etc/GMT-1"), name="u_max"), {"start": DATES[0].date()}),
        (pd.DataFrame({"u_max": U}, pd.Index(60 * T, name="age (min)")), {}),
        (pd.DataFrame({"u_max": U, "time": T}, [3, 4, 9]), {}),
        (pd.DataFrame({"u_max": [*U, None]}, [*T, 3], dtype="Float64"), {}),
        ({"t": SPANS.to_numpy().astype("m8[ns]"), "u_max": U}, {}),
        ({"t": [timedelta(hours=t) for t in T], "u_max": U}, {}),
        (xr.DataArray(U, {"time": SPANS}, name="u_max"), {}),
        (xr.DataArray(U, [("time", 60 * T, {"units": "min"})], name="u_max"), {}),
    ],
)
def test_a_curve_as_pandas_and_xarray_hold_it(data, keywords):
    one, table = measured(data, **keywords), Table(data, time_unit="h", **keywords)
    assert one.times.tolist() == table.times.tolist() == T.tolist()
    assert one.values.tolist() == table.values.tolist() == U.tolist()


@pytest.mark.parametrize(
    "data",
    [
        xr.DataArray(FIELD.T, [("x", 10 * X, {"units": "mm"}), ("time", SPANS)], name="u"),
        pd.DataFrame(FIELD, T, X),
        pd.DataFrame(FIELD, pd.Index(T, name="t"), pd.Index(X, name="x")).stack().rename("u"),
    ],
)
def test_a_field_as_pandas_and_xarray_hold_it(data):
    one = measured(data)
    assert len(one.values) == FIELD.size
    assert 10 * one.times + one.points[:, 0] == pytest.approx(one.values)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series(U), "no column is named as the time, nor the index"),
        (pd.DataFrame({"age": T, "u": U}, [3, 4, 5]), "no column is named as the time"),
        (xr.DataArray(U, dims="time"), "no column is named as the time"),
        (pd.Series(U, SPANS), "`time_unit=`"),
        ({"t": [0, 1], "u": [1, "lost"]}, r"index \[1\]: 'lost'"),
        ([1, 2], "must be the path of a file"),
    ],
)
def test_arrays_without_a_clear_time_are_refused(data, message):
    with pytest.raises(ProblemError, match=message):
        Table(data)


def test_times_and_values_may_be_series_and_timedeltas():
    assert Table(pd.Series(T), pd.Series(U))(1) == Table(SPANS, U, time_unit="h")(1) == U[1]
    with pytest.raises(ProblemError, match="`time_unit=`"):
        Table(SPANS.to_numpy().astype("m8[ns]"), U)


def test_a_long_file_is_read_exactly(saved):
    rows = np.column_stack([np.arange(300_000) / 7, np.random.default_rng(0).normal(size=300_000)])
    text = lines("t,u", *rows.T.tolist()).split("\n")
    text[200_000:200_000] = ["# paused", "t,u", ""]
    table = Table.read(saved("\n".join([*text, "END"])))
    assert np.array_equal([table.times, table.values], rows.T)
    with pytest.raises(ProblemError, match="line 300005: 'lost'"):
        Table.read(saved("\n".join([*text, "1e6,lost"])))


@pytest.mark.parametrize("table", ["Table({'t': [0, 1], 'u': [1, 2]})", "Table.read(%r)"])
def test_plain_numbers_do_not_import_pandas(saved, table):
    table = table.replace("%r", repr(str(saved("Run 3\nt,u\n0,1.5\n1,2\n"))))
    code = f"from fcn_dolfinx import Table; {table}; import sys"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'pandas' not in sys.modules"], check=True
    )
