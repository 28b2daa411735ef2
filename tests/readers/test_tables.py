"""CSV and TSV as people and spreadsheets save them."""

import numpy as np
import pytest

from qtml.errors import QtmlError
from qtml.readers.formats import table
from qtml.readers.load import load_shots
from tests.readers.layouts import assert_holds, column_rows, sample_rows, shot_rows, write_rows


def respelt(rows, change):
    return [[change(str(cell)) for cell in row] for row in rows]


FORMS = {
    "byte-order mark": lambda rows: (rows, ",", "utf-8-sig"),
    "UTF-16": lambda rows: (rows, "\t", "utf-16"),
    "UTF-16 without a mark": lambda rows: (rows, ",", "utf-16-be"),
    "code page": lambda rows: ([["Größe in µV"], *rows], ",", "cp1252"),
    "semicolons and decimal commas": lambda rows: (respelt(rows, lambda cell: cell.replace(".", ",")), ";"),
    "quoted decimal commas": lambda rows: (respelt(rows, lambda cell: cell.replace(".", ",")), ","),
    "titles": lambda rows: ([["Cooldown 3; qubit B"], ["Time", "12:30"], [], *rows, [], ["", ""]],),
    "upper case and blanks": lambda rows: (respelt(rows, lambda cell: f" {cell.upper()} "),),
    "typographic minus": lambda rows: (respelt(rows, lambda cell: cell.replace("-", "−")),),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [sample_rows, shot_rows, column_rows])
def test_how_a_table_was_saved_does_not_matter(shape, form, data, path):
    write_rows(path, *FORMS[form](shape(data)))
    assert_holds(load_shots(path), data)


def test_samples_are_put_in_the_order_of_time(data, path):
    header, *rows = sample_rows(data)
    write_rows(path, [header, *sorted(rows, key=lambda row: (row[0], -(row[1] or 0)))])
    assert_holds(load_shots(path), data)


def test_columns_may_have_other_names_and_a_title_may_state_dt(data, path):
    rows = [[row[0], *row[2:]] for row in sample_rows(data)]
    write_rows(path, [["# dt = 40 ns"], ["Shot", "Ch A (V)", "Ch B (V)", "State", "axis", "outcome"], *rows[1:]])
    assert_holds(load_shots(path, record=["Ch A", "Ch B"], preparation="State"), data)


def test_a_spreadsheet_with_a_row_of_units_grouped_thousands_and_a_total(path):
    path.write_text("shot;time;I;preparation\n;ns;mV;\n1;0;1.400,25;g\n1;40;-2,5;g\nTotal;;1.397,75;\n")
    shots = load_shots(path)
    assert (shots.record.tolist(), shots.dt) == ([[[1400.25], [-2.5]]], 0.04)


def test_a_bare_matrix_must_be_told_which_way_it_lies(data, path):
    matrix, options = data.record[:5, :, 0], {"dt": 0.04, "preparation": "+z"}
    np.savetxt(path, matrix)
    with pytest.raises(QtmlError, match="--order"):
        load_shots(path, **options)
    np.testing.assert_array_equal(load_shots(path, order="shots,bins", **options).record[..., 0], matrix)
    np.testing.assert_array_equal(load_shots(path, order="bins,shots", **options).record[..., 0], matrix.T)
    np.savetxt(path, np.column_stack([np.arange(5), matrix]), delimiter=",")
    with pytest.raises(QtmlError, match="an index, not a record"):
        load_shots(path, order="shots,bins", **options)


def test_an_oscilloscope_table_has_a_time_column_and_a_column_for_each_shot(path):
    path.write_text("time_ns,shot_1,shot_2\n0,1.5,4\n20,2.5,-5\n40,-3,6\n")
    shots = load_shots(path, preparation="g")
    assert (shots.record[..., 0].tolist(), shots.dt) == ([[1.5, 2.5, -3], [4, -5, 6]], 0.02)


def test_a_mark_that_may_group_thousands_is_not_guessed(path):
    path.write_text("preparation;I0;I1\n+z;1,234;987\n")
    with pytest.raises(QtmlError, match=r"`1,234`.*--decimal"):
        load_shots(path, dt=0.04)
    assert load_shots(path, dt=0.04, decimal="point").record.ravel().tolist() == [1234, 987]
    assert load_shots(path, dt=0.04, decimal="comma").record.ravel() == pytest.approx([1.234, 987])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("shot,t,I,preparation\n7,0,1,g\n7,.1,1,g\n7,.2,1,g\n7,.2,1,g\n", "even steps in shot 7"),
        ("shot,t,I,preparation\n7,0,1,g\n7,.1,1,e\n", "both e and g"),
        ("shot,t,I,preparation\n7,0,1,g\n7,.1,inf,g\n", "shot 7 has NaN, infinity"),
        ("shot,t,I,preparation\n7,0,1,g\n7,.1,overload,g\n", "`overload` in line 3, in the column `I`"),
        ("t,I,preparation\n0,1,g\n.1,1,g\n", "named `shot`"),
        ("preparation,dt,I0,I1\ng,0.1,1,5,2,5\n", "6 cells, but the header has 4"),
        ("preparation,dt,I0,I1,I3\ng,0.1,1,2,3\n", "not numbered evenly"),
        ("preparation,dt,I0,I1\ng,0.1,1,2\ng,0.1,1", "truncated"),
        ("preparation,dt,I0,I0\ng,0.1,1,2\n", "two columns"),
        ("preparation,dt,I0,I1\n", "no shots"),
        ("Dear colleague, the data are elsewhere.\n", "no header"),
    ],
)
def test_a_faulty_table_is_refused(content, message, path):
    path.write_text(content)
    with pytest.raises(QtmlError, match=message):
        load_shots(path)


def test_a_shot_is_not_split_in_two_when_its_rows_lie_far_apart(data, path, monkeypatch):
    rows = sample_rows(data)
    write_rows(path, [*rows[:5], *rows[6:], rows[5]])
    assert_holds(load_shots(path), data)
    monkeypatch.setattr(table, "BLOCK_CELLS", 900)
    with pytest.raises(QtmlError, match="Sort the table by shot"):
        load_shots(path)
