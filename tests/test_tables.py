"""Tables as people save them give the clean file's result, or a message naming the cell."""

import csv
from datetime import datetime

import openpyxl
import pytest
from support import HERE, SMALL, small_by_hand

import epiopt

LEVELS = (0.25, 0.5, 0.125, 0)
PLANS = {
    "clean": "time,coverage\n0,0.25\n1,0.5\n2,0.125\n3,0\n",
    "decimal commas": "time;coverage\n0;0,25\n1;0,5\n2;0,125\n3;0\n",
    "quoted decimal commas": 'time,coverage\n0,"0,25"\n1,"0,5"\n2,"0,125"\n3,0\n',
    "tabs": "time\tcoverage\r\n0\t0.25\r\n1\t0.5\r\n2\t0.125\r\n3\t0",
    "declared separator": "sep=;\ntime;coverage\n0;0.25\n1;0.5\n2;0.125\n3;0\n",
    "percentages": "time;coverage\n0;25%\n1;50 %\n2;12,5%\n3;0%\n",
    "per cent in the header": "time,Coverage (%)\n0,25\n1,50\n2,12.5\n3,0\n",
    "headers": " Time , COVERAGE ,notes\n0, 0.25,first\n1, 0.5,\n2, 0.125\n3, 0,último\n",
    "title and empty rows": "Plan for 2025, "
    "by year;;\n;;\n\nYear;coverage;\n0;0,25;\n;;\n1;0,5;\n2;0,125;\n3;0;\n\n",
    "calendar years": "year,coverage\n2025,0.25\n2026,0.5\n2027,0.125\n2028,0\n",
    "dates": "date,coverage\n2025-07-01,0.25\n2026-07-01,0.5\n2027-07-01 00:00:00,0.125\n2028-07-01,0\n",
    "days first": "date;coverage\n15/03/2025;0,25\n15/03/2026;0,5\n15/03/2027;0,125\n15/03/2028;0\n",
    "month names": 'date,coverage\n1 Jan 2025,0.25\nJanuary 2026,0.5\n01-Jan-27,0.125\n"Jan 1, 2028",0\n',
    "any order, with an index": ",coverage,time\n0,0,3\n1,0.25,0\n2,0.125,2\n3,0.5,1\n",
}


@pytest.mark.parametrize("name", PLANS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_plan(small, tmp_path, name, encoding):
    (tmp_path / "plan.csv").write_bytes(PLANS[name].encode(encoding))
    assert epiopt.simulate(small, tmp_path / "plan.csv").plan["coverage"] == epiopt.Series(
        (0, 1, 2, 3), LEVELS
    )


def test_a_plan_in_a_workbook(small, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Plan")
    for row in (
        ["Our plan"],
        [],
        [None, "Date", "Coverage (%)"],
        *([None, datetime(2025 + k, 1, 1), v] for k, v in enumerate(LEVELS)),
    ):
        sheet.append(row)
    for cell in sheet["C"][3:]:
        cell.number_format = "0.0%"
    book.save(tmp_path / "plan.xlsx")
    assert epiopt.simulate(small, tmp_path / "plan.xlsx").plan["coverage"].values == LEVELS
    sheet["C5"] = "=C4*2"
    book.save(tmp_path / "plan.xlsx")
    with pytest.raises(epiopt.InputError, match=r"sheet 'Plan', cell C5.*formula"):
        epiopt.simulate(small, tmp_path / "plan.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,coverage\n0,0.2\n1,lots\n", "cell B3.*'lots' is not a number"),
        ("time,coverage\n0,0.2\n1,\n", "cell B3.*no value"),
        ("time,coverage\n0,0.2\n0,0.3\n", "cell A3.*repeats the time"),
        ("time,coverage\n0,0,2\n", "cell C2.*beyond the last header"),
        ("time,coverage\n0,1.2\n", "cell B2.*outside the control's range"),
        ("time,covrage\n0,0.2\n", "cell B1.*Did you mean 'coverage'"),
        ("time,coverage,coverage\n0,0.2,0.3\n", "cell C1.*second column"),
        ("date,coverage\n01/02/2025,0.2\n01/03/2025,0.1\n", "cell A2.*ambiguous"),
        ("time,coverage\n", "no rows"),
        ("", "empty"),
    ],
)
def test_a_faulty_plan(small, tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(epiopt.InputError, match=f"plan.csv.*{message}"):
        epiopt.simulate(small, tmp_path / "plan.csv")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('name,value\nstock,"1,234.5"\n', 1234.5),
        ("Parameter;Value\nStock;1.234,5\n", 1234.5),
        ("name;value\nstock;1.234\ngamma;0,5\n", 1234),
        ("name,value\nstock,1.234\n", 1.234),
        ('name,value\nstock,"400,000"\n', 400_000),
        ("name;value\nstock;1\xa0234\xa0567\n", 1_234_567),
        ("name;value;unit\nstock;R$ 1.234.567,00;reais\n", 1_234_567),
        ("stock,gamma\n12,0.5\n", 12),
        ("name;value\nstock;1.234\n", None),
        ('name,value\nstock,"1,234"\n', None),
    ],
)
def test_parameters(cli, small, tmp_path, text, expected):
    (tmp_path / "rates.csv").write_text(text, encoding="utf-8")
    outcome = cli("check", small, "--parameters", "rates.csv", "--json")
    if expected is None:
        assert outcome.status == 2
        assert "cell B2" in outcome.err and "ambiguous" in outcome.err
    else:
        assert outcome.json["parameters"]["stock"] == expected


def test_a_series_on_the_problems_calendar(small, tmp_path):
    (tmp_path / "beta.csv").write_text("Year;Beta\n2024;9\n2025;1,5\n2027;\n2029;7\n")
    small.write_text(
        SMALL.replace("beta = 2", 'beta = { file = "beta.csv" }').replace(
            "end = 4", "end = 4\ncalendar = 2025"
        ),
        encoding="utf-8",
    )
    assert epiopt.simulate(small).objective == pytest.approx(small_by_hand([0] * 4, beta=1.5)[1])


@pytest.mark.parametrize(
    "name",
    ["tuberculosis-two-strain", "schistosomiasis-molluscs", "schistosomiasis-campaigns", "vaccine-rollout"],
)
def test_an_exported_plan_replays_to_the_same_objective(tmp_path, name):
    solution = epiopt.solve(name, workers=HERE)
    epiopt.write_report(solution, tmp_path)
    for file in ("plan.csv", "result.json"):
        again = epiopt.simulate(name, tmp_path / file)
        assert (again.objective, again.warnings) == (pytest.approx(solution.objective, rel=1e-8), [])


def test_a_planner_edits_the_plan_and_sees_what_it_loses(cli, small, tmp_path):
    best = cli("solve", small, "--json", "--out", "out").json
    rows = list(csv.reader((tmp_path / "out" / "plan.csv").read_text().splitlines()))
    rows[1][1] = "0.1"
    (tmp_path / "edited.csv").write_text("\n".join(map(",".join, rows)))
    edited = cli("simulate", small, "--plan", "edited.csv", "--json").json
    assert best["objective"] < edited["objective"] == pytest.approx(small_by_hand([0.1, 0, 0, 0])[1])
