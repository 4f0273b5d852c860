"""CSV files as people save them give the clean file's numbers, or a message with the line."""

import numpy as np
import pytest

from fcn_dolfinx import ProblemError, Table

CLEAN = "t,u\n0,1.5\n0.25,-2e-3\n1000.5,3\n"

VARIANTS = [
    CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    CLEAN.replace("\n", "\r").encode(),
    CLEAN.replace(",", "\t").encode("utf-16"),
    "Mesures à 20 °C\nTemps (s);Teneur (µg/L)\n0;1,5\n0,25;-2e-3\n1000,5;3\n".encode("cp1252"),
    b"sep=;\nTime;U\n0;1.5\n0.25;-0.002\n1000.5;3\n;\n",
    b'"t","u"\n"0","1,5"\n"0,25","-0,002"\n"1000,5","3"\n',
    b"# made by savetxt\n# t u\n0 1.5\n0.25  -2e-3\n1000.5 3",
    b"Well 7, N\nTemperature, 25\n\nu [g/L], TIME [d]\n3, 1000.5\n\n1.5, 0\n, 0.1\n-2E-3, .25\n",
    b"t,u,\ns,mg/L,\n0,1.5,\n0.1,NaN,\n% paused\n0.25,-2e-3,\n1000.5,3,\n",
    b",t,u\n0,0,1.5\n1,0.25,-2e-3\n2,1000.5,3\n",
    b"0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"hours,T\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    "age,T (°C)\n0,1.5\n0.25,-2e-3\n1000.5,3\n".encode(),
    b"conc,Sampling time (h)\n1.5,0\n-2e-3,0.25\n3,1000.5\n",
    b"Range,0,100\nt,u\ns,1\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Date,3 May,Time,10:32\nhours,conc\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Run 3 of 12\nt u\n0 1.5\n0.25 -2e-3\n1000.5 3\n",
    b"date,t,u\n2024-01-01,0,1.5\n2024-01-02,0.25,-2e-3\n2024-01-03,1000.5,3\n",
    b"well,t,u,note\nA7,0,1.5,\nA7,0.25,-2e-3,after rain\nA7,1000.5,3,ok\n",
]


def read(tmp_path, content, **keywords):
    (tmp_path / "record.csv").write_bytes(content)
    return Table.read(tmp_path / "record.csv", **keywords)


@pytest.mark.parametrize("content", VARIANTS)
def test_variants_read_as_the_clean_file(tmp_path, content):
    table = read(tmp_path, content)
    assert (table.times.tolist(), table.values.tolist()) == ([0, 0.25, 1000.5], [1.5, -2e-3, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no row with a time and a value"),
        (b"PK\x03\x04\x00\x00\x00", "not a text file"),
        (b"t,u\n0,1\n1,<0.01\n", "line 3: '<0.01' is not a plain number"),
        (b"t,u\n0,l.5\n1,2\n2,3\n", "line 2: 'l.5'"),
        (b"t,u\nO,1.5\n1,2\n2,3\n", "line 2: 'O'"),
        (b"t,u\n#DIV/0!,1\n1,2\n2,3\n", "line 2: '#DIV/0!'"),
        (b"date,a,b\n2024-01-01,1,2\n2024-01-02,2,3\n", "line 2: '2024-01-01'"),
        (b"t,u\n0,1\n,2\n3,4\n", "line 3: the time is missing"),
        (b"t,u\n0,1\n0,5,2,5\n", "line 3: 4 cells"),
        (b"t,u\n0,5,1,5\n1,5,2,5\n", "line 1: the header has 2 names"),
        (b"t;u\n0;1,5\n1;2.5\n", "line 3.*decimal mark"),
        (b't,u\n0,1\n"1,000",2\n', "line 3.*thousands"),
        (b"t;u\n0;1\n1.000;2\n", "line 3.*thousands"),
        (b"t,a,b\n0,1,2\n1,2,3\n", "several columns.*'a', 'b'"),
        (b"t,released,pH\n0,10%,7\n1,20%,7\n", "line 2: '10%'"),
        (b"age,T\n0,20\n1,21\n", "time or a temperature"),
        (b"t a b\n0 1 2\n1   3\n", "line 3: a cell is missing"),
        (b"conc\n0,5\n1,25\n", "line 2: .*decimal commas"),
        (b"t,u\n2,0\n1,0\n1,5\n0,5\n", "out of order"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(ProblemError, match=message):
        read(tmp_path, content)


def test_random_tables_survive_any_dialect(tmp_path):
    random = np.random.default_rng(7)
    for _ in range(60):
        rows = random.normal(size=(6, 3)) * 10.0 ** random.integers(-20, 20, size=3)
        delimiter, mark = [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ",")][
            random.integers(5)
        ]
        lines = [
            ["a", "Time (h)", "B"],
            *([repr(v).replace(".", mark) for v in row] for row in rows.tolist()),
        ]
        table = read(tmp_path, "\n".join(map(delimiter.join, lines)).encode(), column="b")
        assert np.array_equal([table.times, table.values], rows[rows[:, 1].argsort(), 1:].T)


def test_a_table_is_linear_between_rows_and_ends_where_they_do():
    table = Table([0, 1, 1, 3], [0, 2, 6, 4])
    assert [table(t) for t in (0, 0.25, 1, 1 + 1e-15, 2, 3)] == pytest.approx([0, 0.5, 2, 6, 5, 4])
    for t in (-0.1, 3.1):
        with pytest.raises(ProblemError, match="outside the Table, which runs from 0 to 3"):
            table(t)
    with pytest.raises(ProblemError, match="must rise"):
        Table([0, 2, 1], [0, 0, 0])
