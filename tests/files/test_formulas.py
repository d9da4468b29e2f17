"""The language of cuts, weights and templates, against NumPy."""

import builtins

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formulas.formula import Formula, parse_cut
from hybrid_mpi.files.limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_DEPTH
from hybrid_mpi.files.tables import open_table

_RNG, N = np.random.default_rng(3), 300
G, R, FLUX = _RNG.normal(21, 1, N), _RNG.normal(20, 1, N), _RNG.random((N, 5))
BITS, TARGET = _RNG.integers(0, 16, N).astype("i2"), _RNG.integers(0, 2**63, N)
GOOD, BAD, CAP = _RNG.random(N) > 0.3, _RNG.random(N) > 0.6, _RNG.choice(["N", "S", "DES"], N)
COLUMNS = {"G": G, "R": R, "BITS": BITS, "TARGET": TARGET, "GOOD": GOOD, "BAD": BAD, "CAP": CAP, "FLUX": FLUX}
CUTS = {
    "BITS & 2 == 0": BITS & 2 == 0,
    "(BITS & (2**1 | 1 << 3)) != 0": BITS & 10 != 0,
    "bits & ~0b101 == 0x2": BITS & ~5 == 2,
    "(BITS >> 2) & 1 == 1": (BITS >> 2) & 1 == 1,
    "(BITS ^ 3) < 4": (BITS ^ 3) < 4,
    "not (BITS & 4)": BITS & 4 == 0,
    "TARGET & 1 == 1 && TARGET & 2**62 > 0": (TARGET & 1 == 1) & (TARGET >= 2**62),
    "TARGET % 10 == 3": TARGET % 10 == 3,
    f"TARGET == {TARGET[7]} or TARGET - 1 == {TARGET[8]}": np.arange(N) == 7,
    "G - R > 0.5": G - R > 0.5,
    "G > R": G > R,
    "G != R": np.ones(N, bool),
    "20.5 < G": G > 20.5,
    "0 < G-R <= 1.0D0": (G - R > 0) & (G - R <= 1),
    "FLUX[2] > 0.5": FLUX[:, 2] > 0.5,
    "FLUX[-1] > FLUX[0]": FLUX[:, 4] > FLUX[:, 0],
    "GOOD": GOOD,
    "~GOOD": ~GOOD,
    "GOOD == True": GOOD,
    "~GOOD & ~BAD": ~GOOD & ~BAD,
    "!GOOD | BAD": ~GOOD | BAD,
    "GOOD ^ BAD": GOOD ^ BAD,
    "GOOD & (G < 21)": GOOD & (G < 21),
    "G < 21 AND NOT BAD OR R > 21": (G < 21) & ~BAD | (R > 21),
    "CAP == N and GOOD": (CAP == "N") & GOOD,
    "CAP = 'S' or CAP == DES": CAP != "N",
    "CAP not in (N, 'DES')": CAP == "S",
    "BITS in [1, 2, 7]": np.isin(BITS, [1, 2, 7]),
    "np.isfinite(log(G - R))": G > R,
}
VALUES = {
    "G * (R + BITS - 1)": G * (R + BITS - 1),
    "1 / (1 + 1e4 * FLUX[0])": 1 / (1 + 1e4 * FLUX[:, 0]),
    "-G**2 + 2**-1**2 - 7 // 2 + R % 3": -(G**2) + 0.5 - 3 + R % 3,
    "G - R - 1 / 2 / R": G - R - 0.5 / R,
    "22.5 - 2.5*log10(5/sqrt(FLUX[1]))": 22.5 - 2.5 * np.log10(5 / np.sqrt(FLUX[:, 1])),
    "BITS * 30000 + BITS ** -1.0 * 0": np.where(BITS, BITS * 30000.0, np.nan),
    "G * ~GOOD + (~GOOD & ~BAD) + GOOD + BAD": G * ~GOOD + (~GOOD & ~BAD) + GOOD + BAD,
    "where(CAP == 'N', max(G, 21), clip(abs(-R), 19, 20))": np.where(CAP == "N", G.clip(21), R.clip(19, 20)),
    "sin(radians(G)) * pi": np.sin(np.radians(G)) * np.pi,
}


def _parquet(path):
    pq.write_table(
        pa.table(COLUMNS | {"FLUX": FLUX.tolist(), "CAP": pa.array(CAP).dictionary_encode()}), path
    )


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(COLUMNS | {"CAP": CAP.astype("S")})


def _csv(path):
    flat = {name: x for name, x in COLUMNS.items() if name != "FLUX"}
    Table(flat | {f"FLUX[{at}]": FLUX[:, at] for at in (0, 1, 2, 4)} | {"FLUX[-1]": FLUX[:, 4]}).write(
        path, format="csv"
    )


FORMS = {
    **{
        form: lambda path, form=form: Table(COLUMNS).write(path, format=form)
        for form in ("fits", "votable", "ascii.ecsv")
    },
    "parquet": _parquet,
    "HDF5": _hdf5,
    "CSV": _csv,
}


def apply(table, text, *, cut):
    formula = parse_cut(table, text, "--cut") if cut else Formula(table, text, "--weight")
    return np.concatenate([formula(chunk) for chunk in table.chunks(formula.columns, text=formula.texts)])


@pytest.mark.parametrize("form", FORMS)
def test_every_operator_gives_what_numpy_does_in_every_format(tmp_path, form):
    FORMS[form](tmp_path / "table")
    table = open_table(tmp_path / "table")
    for text, expected in CUTS.items():
        assert 0 < expected.sum() < N or text == "G != R"
        np.testing.assert_array_equal(apply(table, text, cut=True), expected, text)
    for text, expected in VALUES.items():
        np.testing.assert_allclose(apply(table, text, cut=False), expected, rtol=1e-12, err_msg=text)


_SUMS = st.recursive(
    st.sampled_from(["G", "R", "2", "0.5", "3"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "%", "//"]), inner).map(" ".join)
        | inner.map("({})".format)
        | inner.map("-{}".format)
        | inner.map("abs({}) ** -0.5".format)
    ),
)


@pytest.mark.slow
@given(_SUMS)
@settings(max_examples=200)
def test_precedence_is_pythons(text):
    with np.errstate(all="ignore"):
        try:
            expected = eval(f"G + {text}", {"G": G, "R": R})
        except ZeroDivisionError:
            return
    np.testing.assert_allclose(apply(ColumnTable(COLUMNS), f"G + {text}", cut=False), expected, rtol=1e-12)


WORDS = [
    "G",
    "BITS",
    "GOOD",
    "CAP",
    "FLUX",
    "2",
    "1e400",
    "'N'",
    "log",
    "where",
    "in",
    "not",
    "and",
    "**",
    "<<",
]


@given(st.lists(st.sampled_from([*WORDS, *"()[],<=&|^~!-*/%$`"]), max_size=9))
@settings(max_examples=600)
def test_any_string_of_signs_is_refused_or_gives_a_value_a_row(words):
    for cut in (True, False):
        try:
            assert apply(ColumnTable(COLUMNS), " ".join(words), cut=cut).shape == (N,)
        except InputError:
            continue


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("g-r > 0.5", [0]),  # the column, not g less r
        ("E(B-V) <= 0.2", [0, 1]),
        ("0.15 < 4 < 0.35", [1, 2]),
        ("name == NGC 12", [0]),
        ("name == black and white", [1]),
        ("name != 2MRS", [0, 1]),
        ("band == r", [0, 2]),  # the text, not the column
        ("band = 'g'", [1]),
        ("r != NULL", [0, 1]),
        ("r != 3", [1]),  # a missing number passes no cut
        ("`g-r` > 0.5 or $4 > 0.25", [0, 2]),
        ("name == 2MRS or band == 'g'", [1, 2]),
        ("ok", [0]),
        ("not ok", [1]),
    ],
)
def test_plain_comparisons_need_no_quotes(tmp_path, text, rows):
    lines = [
        "g,r,g-r,E(B-V),name,band,ok",
        "1,3,0.9,0.1,NGC 12,r,T",
        "9,4,0.1,0.2,black and white,g,F",
        "1,NULL,0,0.3,2MRS,r,",
    ]
    table = open_table(text_file(tmp_path / "t.csv", "\n".join(lines)))
    assert np.flatnonzero(apply(table, text, cut=True)).tolist() == rows


@pytest.mark.parametrize("form", ["fits", "votable", "csv"])
def test_a_missing_number_decides_nothing_and_costs_its_neighbours_no_digit(tmp_path, form):
    flags = MaskedColumn([2**62 + 1, 2**62, 0, 1], mask=[0, 0, 1, 0])
    Table({"flags": flags, "z": [1, np.nan, 3, np.nan]}).write(tmp_path / "t", format=form)
    table = open_table(tmp_path / "t")
    for text, rows in {
        "flags & 1 == 0": [1],
        "not z > 2": [0],
        "z > 2 or flags & 1 == 1": [0, 2, 3],
        "not (z < 2 and flags & 1 == 1)": [1, 2],
        "isnan(z)": [1, 3],
    }.items():
        assert np.flatnonzero(apply(table, text, cut=True)).tolist() == rows, text


def test_floats_are_compared_in_their_own_precision_and_unsigned_flags_keep_their_top_bit():
    table = ColumnTable({"z": np.array([0.1, 0.2], "f4"), "flags": np.array([2**63 + 1, 1], "u8")})
    for text in ("z <= 0.1", "z <= 1/10", "flags & 2**63 > 0", "flags & (1 << 63) != 0 and flags % 2 == 1"):
        assert apply(table, text, cut=True).tolist() == [True, False], text


def test_unseen_does_not_pass_for_a_number():
    values = apply(ColumnTable({"w": np.array([2.0, -1.6375e30])}), "1 / w", cut=False)
    np.testing.assert_array_equal(values, [0.5, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G > 20 & R < 21", "Add parentheses"),
        ("GOOD & BITS == 0", "Add parentheses"),
        ("G > 20 | BAD", "Add parentheses"),
        ("(G > 20) & BITS", "where true or false is needed"),
        ("BITS", "where true or false is needed"),
        ("CAP", "neither true nor false"),
        ("G ^ 2 > 400", r"A power is written \*\*"),
        ("FLUX > 0.5", r"as in FLUX\[0\]"),
        ("FLUX[5] > 0.5", r"count from 0 up to \[4\]"),
        ("G[0] > 1", "one value in a row"),
        ("BIT & 2 == 0", "Did you mean 'BITS'"),
        ("G > 1 and GOD", "Did you mean 'GOOD'"),
        ("BITS != 2 and GOD", "Did you mean 'GOOD'"),
        ("lg10(G) > 1", "Did you mean 'log10'"),
        ("G + 1 == nan", "isnan"),
        ("CAP > 'N'", "text can only be compared"),
        ("3 > 2 and G > 1", r"as in \$3"),
        ("(G > 1", r"'\)' is expected at its end"),
        ("BITS << 99 > 0", "0 to 63"),
        ("__import__('os').system('true')", "is not understood"),
        ("G.__class__ > 0", "has no column"),
        ("G > " + "1+" * MAX_FORMULA_CHARACTERS + "1", "the limit is 2,000"),
        ("(" * 900 + "GOOD" + ")" * 900, f"limit of {MAX_FORMULA_DEPTH}"),
        ("G" + "+1" * 900 + "> 0", f"limit of {MAX_FORMULA_DEPTH}"),
    ],
    ids=lambda text: text[:30],
)
def test_an_unclear_formula_is_refused(text, message):
    with pytest.raises(InputError, match=f"--cut .*{message}"):
        apply(ColumnTable(COLUMNS), text, cut=True)


def test_nothing_is_run_as_code_and_a_tower_of_powers_ends(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("eval", "exec", "compile"):
            patch.delattr(builtins, name)
        passed = apply(ColumnTable(COLUMNS), "G < 9**9**9**9", cut=True)
    assert passed.all()


def test_a_column_of_labels_may_start_with_blanks(tmp_path):
    table = open_table(text_file(tmp_path / "t.csv", "```csv\nz,kind\n1,\n3,\n```\n"))
    assert apply(table, "kind == STAR or z > 2", cut=True).tolist() == [False, True]


def test_an_accent_matches_however_it_is_composed():
    table = ColumnTable({"site": np.array(["Pach\u00f3n", "Pacho\u0301n", "Pachon"])})
    assert apply(table, "site == Pachón", cut=True).tolist() == [True, True, False]


@pytest.mark.parametrize("form", ["fits", "csv"])
@pytest.mark.parametrize("first", [39_627_000_000_000_001, 4_000_000_000_000_001])
def test_identifiers_keep_their_last_digit_through_arithmetic(tmp_path, form, first):
    Table({"ID": first + np.arange(8)}).write(tmp_path / "t", format=form)
    table = open_table(tmp_path / "t")
    for odd in ("(ID * 3) % 2", "abs(ID) % 2", "-ID % 2", "max(ID, 1) % 2", "ID / 2 % 1 * 2", "ID**1 % 2.0"):
        assert apply(table, f"{odd} == 0", cut=True).tolist() == [False, True] * 4, odd
    assert apply(table, f"abs(ID) - {first} == 3", cut=True).tolist() == (np.arange(8) == 3).tolist()
    with pytest.raises(InputError, match="last digits are lost"):
        apply(table, "ID * 1000003 % 2 == 0", cut=True)
