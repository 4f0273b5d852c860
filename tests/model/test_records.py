"""Data files as people save them give the clean file's numbers, or a message with the line."""

import doctest
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from launching import ROOT

from fcn_dolfinx import AccuracyWarning, ProblemError, Table
from fcn_dolfinx.model import data, shapes
from fcn_dolfinx.model import table as tables
from fcn_dolfinx.model.datafiles.records import Layout, Record
from fcn_dolfinx.model.datafiles.sheets import sheet_of
from fcn_dolfinx.output.files import plain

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
    b"age,Marker 1\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"hours,T\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    "age,T (°C)\n0,1.5\n0.25,-2e-3\n1000.5,3\n".encode(),
    b"conc,Sampling time (h)\n1.5,0\n-2e-3,0.25\n3,1000.5\n",
    b"Range,0,100\nt,u\ns,1\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Date,3 May,Time,10:32\nhours,conc\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Run 3 of 12\nt u\n0 1.5\n0.25 -2e-3\n1000.5 3\n",
    b"date,t,u\n2024-01-01,0,1.5\n2024-01-02,0.25,-2e-3\n2024-01-03,1000.5,3\n",
    b"well,t,u,note\nA7,0,1.5,\nA7,0.25,-2e-3,after rain\nA7,1000.5,3,ok\n",
    b",t,u\n3,0,1.5\n7,0.25,-2e-3\n8,1000.5,3\n",
    b"conc,Sampling time\nx,-1\n1.5,0\n-2e-3,0.25\n3,1000.5\n",
    b"well,t,u\nA,0,1.5\nA,0.25,-2e-3\nB,1000.5,3\n",
    b"t,u,flag\n0,1.5,T\n0.25,-2e-3,T\n1000.5,3,F\n",
    b"t,u,note\n0,1.5,2nd bath\n0.25,-2e-3,12\n1000.5,3,cloudy, then rain\n",
    b"flask,t,u,lead\n1A,0,1.5,<0.01\n2A,0.25,-2e-3,<0.01\n3A,1000.5,3,<0.02\n",
    b't,u,note\n0,1.5,"two lines,\n\n# of ""notes""\n5,7"\n0.25,-2e-3,5" pipe\n1000.5,3,\n',
    b't,u,note\n0,1.5,""""\n0.25,-2e-3,""""\n1000.5,3,\n',
    b'"Time\n(s)","Level, corrected\n(m)"\n0,1.5\n0.25,-2e-3\n1000.5,3\n',
    b"Run,3,2024-03-01\nage,u\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Start,2024-03-01,5\nEnd,2024-03-04,7\nage,u\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Date,Temp\n2024-03-01,25\nage,u\n0,1.5\n0.25,-2e-3\n1000.5,3\n",
    b"Date,age,u\n1.3.2024 8:00,0,1.5\n1.3.2024 8:15,0.25,-2e-3\n12.4.2024 0:30,1000.5,3\n",
    b"NO,t,u\n1.0,0,1.5\n2.0,0.25,-2e-3\n3.0,1000.5,3\n",
    b",u,note\n0,1.5,ok\n0.25,-2e-3,\n1000.5,3,\n",
    b"Range\t0\t100\nnote\tt\tu\n\t0\t1.5\n\t0.25\t-2e-3\n\t1000.5\t3\n",
    b"No,t,u\n1,0,1.5\nNo,t,u\n2,0.25,-2e-3\n3,1000.5,3\nEND OF DATA\n",
    b't,u\n0,1.5\n0.25,-2.0D-03\n"1,000.5",3\n',
    b"t;u\n0;1,5\n0,25;-2e-3\n1.000,5;3\n",
    CLEAN.replace("-2", "−2").encode("utf-16-be"),
    ("BMI study\n" + CLEAN + "\x1a").encode(),
    ("時間,濃度、" + CLEAN[3:]).encode("shift_jis"),
    "t u\n0 1,5\n0,25 -2e-3\n1\u00a0000,5 3\n".encode(),
]


def read(tmp_path, content, **keywords):
    (tmp_path / "record.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return Table.read(tmp_path / "record.csv", **keywords)


@pytest.mark.parametrize("content", VARIANTS)
def test_variants_read_as_the_clean_file(tmp_path, content):
    table = read(tmp_path, content)
    assert (table.times.tolist(), table.values.tolist()) == ([0, 0.25, 1000.5], [1.5, -2e-3, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no row with a time and a value"),
        (b"PK\x03\x04\x00\x00\x00", "as a spreadsheet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01", "not a text file"),
        (b't,u,note\n0,1,"never closed\n1,2,\n', "Close every quote"),
        (b't,u,note\n0,1,"\n1,2,"\n2,3,\n', "line 2: a quote opens here"),
        (b't,u,note\n0,1,"a\nb"\n1,2,\n2,x,\n', "line 5: 'x'"),
        (b"t,u\n0,1\n-9999,5\n2,3\n", "line 3: '-9999' marks a missing time"),
        (b"Date,PV,u\n2024-03-01,0,1\n2024-03-01,2,3\n", "time_unit=.*time="),
        (b"PV,u,dilution\n2,1,1:10\n0,3,1:20\n", "time_unit=.*time="),
        (b"index,u\n0,1\n2,3\n", "'index', holds no plain times.*time="),
        (b"t,u\n0,1\n1,<0.01\n", "line 3: '<0.01' is not a plain number"),
        (b"t,u\n0,l.5\n1,2\n2,3\n", "line 2: 'l.5'"),
        (b"t,u,note\n0,1,a\nlost,lost\n1,2,b\n2,3,c\n3,4,d\n", "line 3: 'lost'"),
        (b"No,t,u\n,0,1\nNo,t,u\n2,1,2\n3,2,3\n", "words interrupt the table above line 4"),
        (b"Date,u\n45352,1\n45353,2\n", "time_unit="),
        (b"t,u\nO,1.5\n1,2\n2,3\n", "line 2: 'O'"),
        (b"t,u\n#DIV/0!,1\n1,2\n2,3\n", "line 2: '#DIV/0!'"),
        (b"date,a,b\n2024-01-01,1,2\n2024-01-02,2,3\n", "line 2: '2024-01-01'"),
        (b"t,u\n0,1\n,2\n3,4\n", "line 3: the time is missing"),
        (b"t,u\n0,1\n0,5,2,5\n", "line 3: .*more than 2 cells"),
        (b"t,u\n0,5,1,5\n1,5,2,5\n", "line 2: .*more than 2 cells"),
        (b"t;u\n0;1,5\n1;2.5\n", "line 3.*decimal mark"),
        (b't,u\n0,1\n"1,000",2\n', "line 3.*thousands"),
        (b"t;u\n0;1\n1.000;2\n", "line 3.*thousands"),
        (b"t,a,b\n0,1,2\n1,2,3\n", "several columns.*'a', 'b'"),
        (b"t,released,pH\n0,10%,7\n1,20%,7\n", "several columns.*'released', 'pH'"),
        (b"age,T\n0,20\n1,21\n", "time or a temperature"),
        (b"t a b\n0 1 2\n1   3\n", "line 3: a cell is missing"),
        (b"conc\n0,5\n1,25\n", "line 2: .*decimal commas"),
        (b"t,u\n2,0\n1,0\n1,5\n0,5\n", "out of order"),
        (b"No,Date,level\n0,2024-03-01,10.1\n1,2024-03-08,10.4\n", "line 2: .*time_unit="),
        (b"No,Date,level\n0,spring,10.1\n1,autumn,10.4\n", "line 2: 'spring'"),
        (b"No,day,level\n0,20240131,10.1\n1,20240201,10.4\n", "line 2: .*time_unit="),
        (b"Date,Hour,u\n2024-03-01,23,1\n2024-03-02,1,2\n", "line 2: .*time_unit="),
        (b"i,Date,u\n0,2024-03-01,1\n1,2024-03-02,4\n2,2024-03-03,2\n", "line 2: .*time_unit="),
        (b"Date,h,u\n2024-03-01,1,1\n2024-03-02,4,4\n2024-03-09,5,2\n", "line 2: .*time_unit="),
        (b"No,age,level\n0,3,10.1\n1,8,10.4\n", "'No', holds no plain times.*time="),
        (b"i,when,u\n1,1-Mar,1\n2,8-Mar,2\n", "line 2: '1-Mar'"),
        (b"No,Date,Travel time,u\n0,1.3.24,5,1\n1,2.3.24,3,2\n2,3.3.24,4,2\n", "time_unit="),
        (b"Date,Time,u\n1.3.24,1030,1\n1.3.24,1245,2\n2.3.24,1100,3\n", "or the time of day"),
        (b"Time,u\n1 day 02:00:00,1\n2 days 02:00:00,2\n", "line 2: .*time_unit="),
        (b"t,sample,control\n0,30,31\n1,52,33\n", "several columns"),
        (b"t;u\n0.5;1,200\n1.5;2,300\n", "line 2.*thousands"),
        (b"t;u\n0;0,5\n1;1.234\n", "line 3.*thousands"),
        (b"t,u\n0,1\n1,1e999\n", "line 3.*too large"),
        (b"t,u\n0.05 h,1\n0.1 h,2\n", "line 3 has .'0.1 h'.*units only in the header"),
        (b"Run 3\nt, u\n0.05 h, 1\n0.1 h, 2\n", "line 3: "),
        (b"t\tu\n5min\t1 mg\n10min\t2 mg\n", "line 3 has .'10min'"),
        (b"t,u,v\n0.05 h,1,2\n0.1 h,2,3\n", "line 2: '0.05 h' is not a plain number"),
        (b"age,u,v\n0.05 h,1,2\n0.1 h,2,3\n", "'age', holds no plain times"),
        (b"t,u\n0,\n1,\n", "'u'. is empty"),
        (b"t;u\n;1\n;2\n", "column 't' is empty"),
        (b"t,u,v\n,1,5\n,2,6\n", "column 't' is empty"),
        (b"t,u,\n0,1.5,\n1,2,5\n", "line 3: .*more than 2 cells"),
        (b"t,u,\n0,1,5,\n1,2,5,\n", "line 2: .*more than 2 cells"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(ProblemError, match=message):
        read(tmp_path, content)


TOA5 = """\
"TOA5","Well 7","CR1000","4711","CR1000.Std.32","CPU:well.CR1","1234","Hourly"
"TIMESTAMP","RECORD","BattV_Min","Level_Avg"
"TS","RN","Volts","m"
"","","Min","Avg"
"2024-02-28 23:00:00",0,12.9,1.5
"2024-02-28 24:00:00",1,"NAN",2.5
"2024-03-01 00:30:00",2,12.8,3.5
"""
HOBO = """\
"Plot Title: 2047"
"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 2047, SEN S/N: 2047)","Level, m (LGR S/N: 47)","End"
1,02/28/24 11:00:00 PM,4.1,1.5,
2,02/29/24 12:00:00 AM,4.2,2.5,
3,03/01/24 12:30:00 AM,4.3,3.5,
4,03/01/24 12:31:07 PM,,,Logged
"""
SOLINST = """\
Serial_number:
2012345
LEVEL
UNIT: m
Offset: 0.000000 m
Date,Time,ms,LEVEL,TEMPERATURE
2024/02/28,11:00:00 pm,500,1.5,4.1
2024/02/29,12:00:00 am,500,2.5,4.2
2024/03/01,12:30:00 am,500,3.5,4.3
"""
USGS = """\
# Data provided for site 01646500
agency_cd\tsite_no\tdatetime\ttz_cd\t69928_level\t69928_level_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t01646500\t2024-11-03 01:30\tEDT\t1.5\tP
USGS\t01646500\t2024-11-03 01:30\tEST\t2.5\tP
USGS\t01646500\t2024-11-04 02:00\tEST\t3.5\tA:e
"""


def dated(header, *stamps):
    return "\n".join([f"{header},level", *(f"{stamp},{k}.5" for k, stamp in enumerate(stamps, 1))])


@pytest.mark.parametrize(
    "content",
    [
        TOA5,
        HOBO,
        SOLINST,
        USGS,
        dated("#,Date-Time (EST)", "1,02/13/2024 23:00", "2,02/14/2024 0:00", "3,02/15/2024 0:30"),
        dated("t", "2024-03-31T00:00Z", "2024-03-31T03:00+02:00", "2024-03-31T20:00:00.0-0530"),
        dated("TIMESTAMP", "202312312300", "202401010000", "202401020030"),
        dated("when", "31-Dec-23 11:00 PM", '"Jan 1, 2024 00:00"', "2. Januar 2024 0:30"),
        dated("Datum,Uhrzeit", "01.02.24,08:00", ",09:00", "02.02.24,09:30"),
        dated("Date (mm/dd/yy),Time", "01/02/24,8:00", "01/02/24,9:00", "01/03/24,9:30"),
        dated("Date,Time,", "2024-01-02,11:30,AM", "2024-01-02,12:30,PM", "2024-01-03,1:00,PM"),
        dated("Year,Month,Day,Hour,Minute", "2024,1,31,8,0", "2024,1,31,9,0", "2024,2,1,9,30"),
        "Date Time level\n1/31/24 11:00 PM 1.5\n2/1/24 12:00 AM 2.5\n2/2/24 12:30 AM 3.5",
        dated("Date,Time", "45352,08:00", "45352,09:00", "45353,09:30"),
        dated("Date", "45352.5", "45352.5416666667", "45353.5625"),
        dated("timestamp", "1709280000", "1709283600", "1709371800"),
        dated("timestamp", "1709280000000", "1709283600000", "1709371800000"),
        dated("Elapsed", "0:00:00", "1:00:00", "25:30:00"),
        dated("time (mm:ss)", "0:00", "60:00", "1530:00"),
    ],
    ids=lambda content: content[:24],
)
def test_what_loggers_write(tmp_path, content):
    table = read(tmp_path, content, column="level", time_unit="h")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 1, 25.5], [1.5, 2.5, 3.5])


WEEKS = dated("No,Date", "0,2024-03-01", "1,2024-03-08", "2,2024-04-20")
NIGHT = dated("Time", "11:00 PM", "12:30 AM", "12:15 PM")
EITHER = dated("Date", "01/03/2024", "01/04/2024")


@pytest.mark.parametrize(
    ("content", "keywords", "times"),
    [
        (WEEKS, {"time_unit": "d"}, [0, 7, 50]),
        (WEEKS.replace("-", ""), {"time_unit": "y"}, [0, 7 / 365.25, 50 / 365.25]),
        (WEEKS.partition("\n")[2], {"time_unit": "d"}, [0, 7, 50]),
        (WEEKS, {"time": "no"}, [0, 1, 2]),
        (WEEKS, {"time_unit": "d", "start": date(2024, 2, 28)}, [2, 9, 52]),
        (WEEKS, {"time_unit": "d", "start": "12:00"}, [-0.5, 6.5, 49.5]),
        (WEEKS.replace("0,2024-03-01,1.5", "0,2024-03-01,"), {"time_unit": "d"}, [7, 50]),
        (dated("Date", "2024-03-02", "2024-03-01", "2024-03-05"), {"time_unit": "d"}, [-1, 0, 3]),
        (NIGHT, {"time_unit": "min"}, [0, 90, 795]),
        (NIGHT, {"time_unit": "min", "start": "22:45"}, [15, 105, 810]),
        (dated("Time", "00:10", "00:20"), {"time_unit": "min", "start": "23:50"}, [20, 30]),
        (EITHER, {"time_unit": "d", "start": "2024-03-01"}, [0, 31]),
        (EITHER, {"time_unit": "d", "start": "2024-01-03"}, [0, 1]),
        (dated("t", "1/3/24 8:00", "1/3/24 8:01"), {"time_unit": "s"}, [0, 60]),
        (HOBO, {"column": "Temp", "time_unit": "h", "start": "2024-02-29T03:00Z"}, [1, 2, 26.5]),
        (dated("date,t (h)", "2024-03-01,5", "2024-03-02,29"), {"time_unit": "h"}, [5, 29]),
        (dated("in,out", "8:00,9:00", "8:30,11:00"), {"time": "out", "time_unit": "h"}, [0, 2]),
    ],
)
def test_the_start_and_unit_of_dates(tmp_path, content, keywords, times):
    assert read(tmp_path, content, **keywords).times == pytest.approx(times, rel=1e-14)


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        (EITHER, {}, "line 3: .*either way round"),
        (dated("Date", "24/03/01", "24/03/02"), {}, "either way round"),
        (dated("Date", "13/03/2024", "03/14/2024"), {}, "line 3: .*not in the form"),
        (dated("i,when", "1,1. Okt 2024", "2,2. Okt 2024"), {}, "line 2: .*not a date"),
        (dated("Date", "2023-02-28", "2023-02-29"), {}, "line 3: .*not a date"),
        (dated("Date,Time", "2024-03-01,23:00", ",01:00"), {}, "line 3: .*has no date"),
        (dated("Date,Time", "2024-03-01,8.30", "2024-03-02,9.45"), {}, "or the time of day"),
        (dated("Date,Time (hhmm)", "2024-03-01,0830", "2024-03-02,0945"), {}, "or the time of day"),
        (dated("t", "2024-03-01 8:00 ACDT", "2024-04-09 9:00 ACST"), {}, "no known time zone"),
        (dated("Date,Hour", "2024-03-01,900", "2024-03-02,830"), {"time": "Date"}, "no hour of"),
        (dated("Time", "12:30", "1:00"), {}, "line 3: .*out of order, or on the next day"),
        (dated("Time", "0:30", "45:00"), {}, "line 3: .*hours or minutes"),
        (dated("Time", "0:30", "0:75"), {}, "line 3: .*not a clock time"),
        (dated("t", "2024-03-01 8:00Z", "2024-03-01 9:00"), {}, "line 3: .*time zone"),
        (dated("in,out", "8:00,9:00", "8:30,11:00"), {}, "could all be the time"),
        (WEEKS, {"start": "yesterday"}, "`start=` must be a date"),
        (WEEKS, {"start": "2024-03-01 00:00Z"}, "no time zone, but `start=` has"),
        (WEEKS, {"time_unit": "days"}, "`time_unit=` cannot be 'days'"),
        (NIGHT, {"start": "2024-03-01"}, "a clock time alone"),
        (CLEAN, {"start": "2024-03-01"}, "plain numbers"),
        (HOBO, {"column": "LGR"}, "could all be 'LGR'"),
        (CLEAN, {"time_unit": None, "time_scale": 0}, "`time_scale=` must be positive"),
        (WEEKS, {"start": 6}, "`start=` must be a date"),
        (HOBO, {"column": 2}, "by name"),
    ],
)
def test_doubtful_dates_and_names_are_refused(tmp_path, content, keywords, message):
    with pytest.raises(ProblemError, match=message):
        read(tmp_path, content, **{"time_unit": "d"} | keywords)


def test_random_dates_survive_any_format(tmp_path):
    random = np.random.default_rng(3)
    for day in ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d %Y", "%Y%m%d"]:
        for clock in [" %H:%M:%S", "T%H:%M:%S", ";%H:%M:%S", " %I:%M:%S %p", ";%I:%M:%S%p"]:
            seconds = [0, *sorted(random.integers(1, 10**8, 20).tolist())]
            moments = [datetime(1998, 12, 25, 12) + timedelta(seconds=s) for s in seconds]
            rows = [f"{k};{moment:{day}{clock}};{k},5" for k, moment in enumerate(moments)]
            header = "No;Date;Time;u" if ";" in clock else "No;Date;u"
            table = read(tmp_path, "\n".join([header, *rows[::-1]]), time_unit="s")
            assert table.times.tolist() == seconds, rows[0]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["950", "1,200", "1,200.5", "1,200,000.5"], [950, 1200, 1200.5, 1200000.5]),
        (["0,5", "1.200", "1.200,5"], [0.5, 1200, 1200.5]),
        (["1\u00a0500", "1\u202f500,5", "2 500", "1'000'000"], [1500, 1500.5, 2500, 1e6]),
        (["950", "1.200", "25.125"], [950, 1200, 25125]),
        (["4.740E+03", "4.800E+03"], [4740, 4800]),
        (["1,200", "2,500"], [1.2, 2.5]),
        (["1,200", "1,200,000"], [1200, 1.2e6]),
        (["1000", "999", "1001"], [1000, 999, 1001]),
        (["-20", "-60", "-99"], [-20, -60, -99]),
        (["0", "2500", "9999"], [0, 2500, 9999]),
        (["0", "999", "999", "0"], [0, 999, 999, 0]),
        (["0", "9999", "0"], [0, 9999, 0]),
        (["1e20", "1e25", "3e31"], [1e20, 1e25, 3e31]),
        (["1", "-5000", "1"], [1, -5000, 1]),
    ],
)
def test_numbers_that_have_one_reading(tmp_path, cells, values):
    rows = "".join(f"{k};{cell};-9999;x\n" for k, cell in enumerate(cells))
    assert read(tmp_path, "t;u;v;v\n" + rows, column="u").values.tolist() == values


@pytest.mark.parametrize(
    "marker", ["-9999", "-999.0", "9999", "-99.99", "-6999", "9.96921e36", "99999999"]
)
def test_markers_of_missing_values_are_skipped_aloud(tmp_path, marker):
    content = f"0,1\n1,1\n2,{marker}\n3,1\n9999,1\n"
    with pytest.warns(AccuracyWarning, match="line 3: .* in 'column 2' .*skipped"):
        table = read(tmp_path, content)
    assert (table.times.tolist(), table.values.tolist()) == ([0, 1, 3, 9999], [1] * 4)
    assert read(tmp_path, content, missing=float(marker)).times.tolist() == [0, 1, 3, 9999]


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("t,u\n0,0\n1,-999\n2,50000\n", {}, "line 3: -999 in 'u'"),
        ("t,y,\n0,0.5,1\n2,0.7,0\n", {}, "'y' is read, not .'column 3'"),
    ],
)
def test_what_may_surprise_is_said(tmp_path, content, keywords, message):
    with pytest.warns(AccuracyWarning, match=message):
        assert read(tmp_path, content, **keywords).times.tolist() == [0, 2]


def test_the_users_own_markers(tmp_path):
    content = "t,u\n0,0.01\n1,0.0\n2,ND\n3,<0.01\n4,2\n"
    assert read(tmp_path, content, missing=[0, "nd", "<0.01"]).times.tolist() == [0, 4]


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


def test_a_last_column_may_lack_its_name(tmp_path):
    for content in ("t,y,\n0,0.5,1\n2,0.7,3\n", "t;y;\n0;0,5;1\n2;0,7;3\n"):
        assert read(tmp_path, content, column="y").values.tolist() == [0.5, 0.7]
        assert read(tmp_path, content, column="column 3").values.tolist() == [1, 3]


def test_an_empty_column_is_named_when_it_is_asked_for(tmp_path):
    with pytest.raises(ProblemError, match="column 'u' is empty"):
        read(tmp_path, "t,u,pH\n0,,7\n1,,7\n", column="u")
    with pytest.warns(AccuracyWarning, match="column 'u' is empty"):
        assert Record(sheet_of(tmp_path / "record.csv", ""), Layout()).find("u") is None


@pytest.mark.parametrize(
    ("content", "keywords", "times"),
    [
        ("Frame,u\n5,1\n6,2\n8,3\n", {"start": 6, "time_scale": 0.25}, [-0.25, 0, 0.5]),
        ("t (h),u\n0,1\n12,3\n", {"time_unit": "d"}, [0, 0.5]),
        ("age,u,date\n28,1,2024-03-01\n30,3,2024-03-03\n", {}, [28, 30]),
        ("t,u\n5,1\n6,2\n", {"start": "-1.5"}, [6.5, 7.5]),
        ("t (min),u\n30,1\n90,2\n", {"time_scale": 1 / 60}, [0.5, 1.5]),
        (dated("date,t", "2024-03-01,5", "2024-03-02,29"), {"start": 5}, [0, 24]),
        (WEEKS, {"time_unit": "d", "time_scale": 1 / 7}, [0, 1, 50 / 7]),
    ],
)
def test_a_clock_is_shifted_and_scaled(tmp_path, content, keywords, times):
    assert read(tmp_path, content, **keywords).times == pytest.approx(times, rel=1e-14)


def test_a_profile_has_no_time_and_may_have_limits(tmp_path):
    (path := tmp_path / "profile.csv").write_text("depth (mm),u\n9,<0.01\n1,0.5\n")
    record = Record(sheet_of(path, ""), Layout(), timed=False)
    assert record.values(record.find("depth")).tolist() == [9, 1]
    assert np.array_equal(record.readings(record.find("u")), [[0.01, 0.5], [True, False]])


def workbook(path, merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(path)
    return path


NOTES = [["Tablets of batch", 7], ["Date", date(2024, 3, 1), "Vessel", 3], ["Stirred at 50 rpm"]]
ROWS = [["t", "u"], [0, 950], [0.125, 1.234], [2, -2e-30]]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_spreadsheets_as_libreoffice_saves_them(suffix):
    """A sheet of notes; then a title, merged days, clock times and a formula, from cell B2 on."""
    table = Table.read(ROOT / f"tests/data/wells.{suffix}", "level", time_unit="h")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 1, 25.5], [950, 1.234, 2.468])


def test_the_sheet_is_the_only_table_or_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Notes=NOTES, Data=ROWS)
    assert Table.read(path).values.tolist() == [950, 1.234, -2e-30]
    workbook(path, Notes=NOTES, Data=ROWS, Repeat=[["t", "u"], [0, 1], [1, "2,5"]])
    assert Table.read(path, sheet="repeat").values.tolist() == [1, 2.5]
    with pytest.raises(ProblemError, match=r"several tables.*sheet=.*'Data', 'Repeat'"):
        Table.read(path)
    with pytest.raises(ProblemError, match="Did you mean 'Repeat'"):
        Table.read(path, sheet="Repat")


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2024, 1, 2, 23), datetime(2024, 1, 3), datetime(2024, 1, 4, 0, 30)],
        [timedelta(0), timedelta(hours=1), timedelta(hours=25.5)],
    ],
)
def test_a_spreadsheets_own_dates_are_never_ambiguous(tmp_path, times):
    path = workbook(tmp_path / "a.xlsx", Data=[["When", "u"], *([t, 1] for t in times)])
    assert Table.read(path, time_unit="h").times.tolist() == [0, 1, 25.5]


def test_merged_cells_count_in_each_of_their_rows(tmp_path):
    rows = [["Time", "Vessel"], [None, "A", "B"], [time(8), 1, 2], [None, 3, 4], [time(9), 5, 6]]
    path = workbook(tmp_path / "a.xlsx", ["A1:A2", "B1:C1", "A3:A4"], Data=rows)
    table = Table.read(path, "B", time_unit="h")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 0, 1], [2, 4, 6])


def test_a_workbooks_cells_keep_their_values_and_names(tmp_path):
    rows = [["# by hand"], ["#", "t", "u", "v"], [1, 0, 1.234, "0,5"], [2, 1.125, 950, "a\tb\nc"]]
    table = Table.read(workbook(tmp_path / "a.xlsx", Data=rows), "u")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 1.125], [1.234, 950])


def test_text_may_be_called_xls(tmp_path):
    (path := tmp_path / "export.xls").write_text(CLEAN.replace(",", "\t"))
    assert Table.read(path).times.tolist() == [0, 0.25, 1000.5]


def test_spreadsheets_that_cannot_be_read_say_why(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", Data=[[], [], *ROWS, [3, "lost"]])
    with pytest.raises(ProblemError, match="line 7: 'lost'"):
        Table.read(path)
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"] = "stray"
    book.save(path)
    with pytest.raises(ProblemError, match="stray cell"):
        Table.read(path)
    monkeypatch.setattr("fcn_dolfinx.model.datafiles.cells.MOST_BYTES", 10**6)
    far = '<r table:number-rows-repeated="99999"/><c table:number-columns-repeated="999"/>'
    for content, message in (
        ("", "as a spreadsheet"),
        (" " * 1_100_000, "over 1 MB unpacked"),
        (far + '<c office:value-type="string">', "stray cell"),  # As .ods has it.
    ):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("content.xml", content)
        with pytest.raises(ProblemError, match=message):
            Table.read(path)


def test_a_table_is_linear_between_rows_and_ends_where_they_do():
    table = Table([0, 1, 1, 3], [0, 2, 6, 4])
    assert [table(t) for t in (0, 0.25, 1, 1 + 1e-15, 2, 3)] == pytest.approx([0, 0.5, 2, 6, 5, 4])
    for t in (-0.1, 3.1):
        with pytest.raises(ProblemError, match="outside the Table, which runs from 0 to 3"):
            table(t)
    with pytest.raises(ProblemError, match="must rise"):
        Table([0, 2, 1], [0, 0, 0])


@pytest.mark.parametrize("module", [data, shapes, tables], ids=["data", "shapes", "table"])
def test_the_examples_in_help_run(module, monkeypatch):
    monkeypatch.chdir(ROOT)
    failed, tried = doctest.testmod(module)
    assert tried > 2 and not failed


def test_a_table_among_the_parameters_is_stored_as_earlier_releases_did():
    assert repr(table := Table([0, 2], [1, 1])) == "<Table of 2 rows, t from 0 to 2>"
    assert plain({"rain": table}) == {"rain": "<fcn_dolfinx.model.data.Table object>"}
