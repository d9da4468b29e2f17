import csv
import io
import json

import pytest
from result_files import FORMULA, MARKUP, real_run, troubled_file

from hybrid_mpi import Results
from hybrid_mpi.analysis.formats import with_error
from hybrid_mpi.cli import main


@pytest.fixture
def folder(tmp_path_factory):
    return tmp_path_factory.getbasetemp()


@pytest.fixture
def summary(capsys):
    def run(*arguments, expect=0):
        assert main(["summary", *map(str, arguments)]) == expect
        return capsys.readouterr()

    return run


def test_the_table_counts_what_it_leaves_out(summary, folder):
    text = summary(troubled_file(folder)).out
    assert "some (34 mocks, 2 failed, 1 damaged, 3 pending)" in text
    assert "46 of 80 rows are left out" in text
    assert "additive diverged are included" in text
    last = [line.split() for line in text.splitlines() if line.startswith("  additive")][-2]
    assert last == ["additive", "10", "10", "10", "–", "–", "2", "diverged"]
    assert "additive diverged are left out" in summary(troubled_file(folder), "--skip-diverged").out


def test_csv_and_json_agree_with_the_api(summary, folder):
    options = (
        real_run(folder),
        "--bands",
        "2-30,40-60",
        "--scenario",
        MARKUP,
        "--method",
        "hybrid",
        "--format",
    )
    from_csv = list(csv.DictReader(io.StringIO(summary(*options, "csv").out)))
    from_json = json.loads(summary(*options, "json").out)["rows"]
    results = Results(real_run(folder))
    expected = [
        (spectrum, median)
        for spectrum in ("bandpower", "redshift-I", "redshift-II")
        for median in results.errors(MARKUP, "hybrid", [(2, 30), (40, 60)], spectrum=spectrum).median
    ]
    assert [(row["spectrum"], row["median"]) for row in from_json] == expected
    assert [float(row["median"]) for row in from_csv] == pytest.approx([median for _, median in expected])
    assert list(from_csv[0]) == list(from_json[0])


def test_names_stay_text_in_a_spreadsheet(summary, folder):
    rows = csv.DictReader(io.StringIO(summary(real_run(folder), "--format", "csv").out))
    assert {row["scenario"] for row in rows} == {MARKUP, "'" + FORMULA}


def test_machine_formats_carry_the_counts_and_no_nan(summary, folder):
    document = json.loads(summary(troubled_file(folder), "--format", "json").out, parse_constant=pytest.fail)
    assert document["counts"] == {"done": 34, "failed": 2, "damaged": 1, "pending": 43}
    assert document["rows"][-1]["median"] is None
    output = summary(troubled_file(folder), "--format", "csv")
    assert "46 of 80 rows are left out" in output.err
    row = list(csv.DictReader(io.StringIO(output.out)))[3]
    assert [row[name] for name in ("method", "bias", "mocks", "diverged", "damaged")] == [
        "additive",
        "",
        "34",
        "2",
        "1",
    ]


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--bands", "2..9", "such as 2-20"),
        ("--bands", "2-99", "within ℓ 2–32"),
        ("--method", "non", "'none'"),
    ],
)
def test_bad_options_print_nothing_but_the_error(summary, folder, option, value, message):
    output = summary(troubled_file(folder), option, value, expect=2)
    assert message in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.234, 0.056, "1.23 ± 0.06"), (-0.0123, 0.0456, "-0.012 ± 0.046"), (3e7, 2e6, "3.0e+07 ± 2e+06")],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
