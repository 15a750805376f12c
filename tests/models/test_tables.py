"""Pulses from tables, as people save them."""

import numpy as np
import pytest

import torchcps as tc

TIMES, VALUES = [0, 0.5, 2], [1.25, -3, 1500]
CLEAN = "time,omega\n0,1.25\n0.5,-3\n2,1500\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WIDE = "t (µs),Ω (MHz),omega [MHz],Omega,note\n0,1,2,3,on\n1,4,5,6,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "pulse.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tc.Pulse.from_csv(path, *arguments, **options)

    return read


SAVED = [
    CLEAN,
    GERMAN,
    *(CLEAN.replace(",", sign) for sign in (";", "\t", "  ", ", ", " ; ", "|", ",\t")),
    *(GERMAN.replace(";", sign) for sign in ("\t", " ")),
    *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    GERMAN.replace("time", "Zeit (µs)").encode("cp1252"),
    *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n\n,\n")),
    CLEAN.partition("\n")[2],
    GERMAN.partition("\n")[2],
    "sep=;\n" + GERMAN,
    "Pulse 7, Monday, lab 2\n\n" + CLEAN,
    "2024\n" + CLEAN + "End\n",
    'A 5" coil\nPoints,3\nRange,0,2\n' + CLEAN,
    "# " + CLEAN.replace("-3\n", "-3 # dip\n# 1,7\n"),
    CLEAN.replace("omega", "omega\nus,MHz"),
    CLEAN.replace("omega", '"omega,\nin MHz"'),
    CLEAN.replace("time,omega", "t (us) omega (MHz)").replace(",", " "),
    CLEAN.replace("-", "−").replace("1500", "1.5D+03"),
    CLEAN.replace("1500", "１５００"),
    CLEAN.replace("omega", "omega\n1/J,1/s"),
    CLEAN.replace("1500", '"1,500.0"'),
    GERMAN.replace("1500", "1.500,0"),
    GERMAN.replace("1500", "1\u00a0500"),
    GERMAN.replace("1,25", "1,250"),
    '"time","omega"\n"0","1,25"\n"0,5","-3"\n"2","1500"\n',
    ",time,omega\n0,0,1.25\n1,0.5,-3\n2,2,1500\n",
    ",time,omega\n,0,1.25\n,0.5,-3\n,2,1500\n",
    "omega,time\n1.25,0\n-3,0.5\n1500,2\n",
    "stage,t,omega,note\non,0,1.25,a; b\ndip,0.5,-3\noff,2,1500,\n",
]


@pytest.mark.parametrize("content", SAVED, ids=range(len(SAVED)))
def test_tables_as_people_save_them(content, read):
    pulse = read(content)
    assert (pulse.times, pulse.values.tolist(), pulse.kind) == (TIMES, VALUES, "linear")


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("Ω", [1, 4]),
        ("ω (mhz)", [1, 4]),
        ("omega", [2, 5]),
        ("Omega", [3, 6]),
        (2, [1, 4]),
        ("3", [2, 5]),
        (np.int64(4), [3, 6]),
    ],
)
def test_a_column_by_name_or_number(column, values, read):
    assert read(WIDE, column).values.tolist() == values


def test_the_kinds(read):
    assert read(CLEAN, kind="cubic")(1) == tc.Pulse(TIMES, VALUES, "cubic")(1)
    assert read(CLEAN, kind="steps")([1, 3]).tolist() == [-3, 1500]
    assert read(CLEAN.replace("1500", ""), kind="steps")([1, 3]).tolist() == [-3, 0]


REFUSED = [
    (WIDE, None, "line 1: The values may be in the columns 2 .* column=Ω"),
    (WIDE, "omga", "no column 'omga'.* Did you mean"),
    (WIDE, "OMEGA", "fits the columns 3 .*, 4"),
    (WIDE, 1, "holds the times. Columns count from 1"),
    (WIDE, 0, "no column '0'"),
    (WIDE, 2.0, "name or a whole number"),
    (GERMAN.replace(";", ","), None, "line 2: It has 3 columns, but line 1 has 2.*semicolons"),
    ("0,0,1,5\n0,5,2,5\n", None, "With decimal commas, put semicolons"),
    ("0,5,1,5\n1,2\n2,3\n", 2, "line 2: It has 2 columns, but line 1 has 4"),
    ("t;h\n0;1\n1.500;2\n", None, "line 3: '1.500' can be 1500 or 1.500. Write 1500 or 1.5000"),
    (GERMAN.replace("1500", "1.500"), None, "line 4: '1.500' can be"),
    ("t\th\n0\t1\n1\t2,500\n", None, "line 3: '2,500' can be 2500 or 2.500"),
    (CLEAN.replace("-3", ""), None, "line 3: Column 2 'omega' is empty"),
    (CLEAN.replace("1500", ""), None, "line 4: Column 2 'omega' is empty"),
    (CLEAN.replace("-3", "NaN"), None, "line 3: 'NaN' is not a number"),
    (CLEAN.replace("-3", "1e999"), None, "line 3: '1e999' is too large"),
    (CLEAN.replace("0.5", "#N/A"), None, "line 3: '#N/A' is not a number"),
    (CLEAN.replace("0,1", "O,1"), None, "line 2: It has 'O' where"),
    (CLEAN.replace("0,1", ",1"), None, "line 2: It has '' where"),
    (CLEAN.replace("0,1.25", "0s,1.25V"), None, "line 2: It has '0s' where"),
    ("time,a,b\n0:00,1,2\n0:01,2,3\n", "b", "line 2: '0:00' is not a number"),
    ("t,a,b\n0,1 MHz,2\n1,2 MHz,3\n", None, "may be in the columns 2 'a', 3 'b'"),
    (CLEAN + CLEAN, None, "line 5: 'time' is not a number"),
    (CLEAN + "Total,7\n", None, "line 5: 'Total' is not a number"),
    (CLEAN.replace("2,1500", "0.5,1"), None, "line 4: The time 0.5 follows 0.5.*steps"),
    (",x,h\n0,0,1\n1,5,2\n", "h", "only count the rows. Name the column of times"),
    ("time 1,a,time 2,b\n0,1,0,2\n1,1,2,2\n", "b", "could each hold the times"),
    ("h\n1\n2\n", None, "line 2: A pulse needs a column of times"),
    ("", None, "no plain numbers"),
    (b"PK\x03\x04\x14\0\0\0\x08\0x", None, "save it as CSV"),
]


@pytest.mark.parametrize(("content", "column", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_a_doubtful_table_gets_its_line_and_a_remedy(content, column, cause, read):
    with pytest.raises(tc.InputError, match=cause):
        read(content, column)


@pytest.mark.slow
def test_the_longest_table(read):
    rows = "".join(f"{n},{n % 7}\n" for n in range(100_000))
    assert read("t,h\n" + rows)(99_998.5) == 3.5
    for longer in (rows + "1e6,0\n", rows * 20):
        with pytest.raises(tc.InputError, match="limit of 100000 rows"):
            read(longer)


def test_a_long_pulse_in_operator_text():
    times = np.linspace(0, 1, 3000)
    pulse = tc.Pulse(times, np.exp(1j * times), "cubic")
    state = tc.CPS.product("up", width=2)
    for operator in (tc.Operator(f"2*{pulse}*Z/2"), tc.Operator("h*Z", h=str(pulse))):
        assert state.expect(operator.at(0.3)).item() == pytest.approx(np.exp(0.3j), abs=1e-12)
    with pytest.raises(tc.InputError, match="limit of 100000 knots"):
        tc.Operator(f"Pulse({list(range(100_001))}, [0, 1])*Z")
    with pytest.raises(tc.InputError, match="limit is 20000"):
        tc.Operator(f"{pulse}*Z" + "+X" * 10_000)
