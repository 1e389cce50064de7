import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgdm as gdm
from jaxgdm.io.files import write_files
from jaxgdm.io.tables import to_csv

ROWS = [
    ("007", 2001, 9),
    ("007", 2002, ""),
    ("007", 2004, 8),
    ("Pont d'été", 2001, 8),
    ("Pont d'été", 2002, 7),
]
CLEAN = "asset,time,state\n" + "".join(f"{a},{t},{s}\n" for a, t, s in ROWS)


def contents(records):
    return (
        records.assets,
        records.states,
        records.asset.tolist(),
        records.time.tolist(),
        records.state.tolist(),
    )


@settings(max_examples=60)
@given(
    rows=st.permutations(ROWS),
    separator=st.sampled_from([",", ";", "\t", ", "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "N", "na", "-"]),
    title=st.sampled_from([[], ["Inspections, 2004", ""]]),
    case=st.sampled_from([str.lower, str.upper]),
    point=st.sampled_from(["", ".0"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
@pytest.mark.filterwarnings("ignore:.*read as cp1252")
def test_any_way_of_saving_reads_the_same(
    tmp_path, rows, separator, encoding, ending, missing, title, case, point, pack
):
    lines = [separator.join(map(case, ["asset", "time ", "state", "remark"])), separator * 3]
    lines += [
        separator.join([a, f"{t}{point}", f"{s}{point}" if s else missing, ""]) for a, t, s in rows
    ]
    (tmp_path / "saved.csv").write_bytes(pack(ending.join(title + lines).encode(encoding)))
    records = gdm.read_records(tmp_path / "saved.csv")
    expected = (
        ("007", "Pont d'été"),
        ("9", "8", "7"),
        [0, 0, 1, 1],
        [2001, 2004, 2001, 2002],
        [0, 1, 1, 2],
    )
    assert contents(records) == expected
    assert (records.rows, records.missing) == (5, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("asset,time,state\n", "it has no rows"),
        (
            CLEAN.replace("state", "status"),
            "unknown column 'state'; choose from asset, time, status",
        ),
        (CLEAN + "x,2001,6\n", "line 7, column 'state': unknown state '6'"),
        (CLEAN + "\nx,inf,9\n", "line 8, column 'time': a time must be a finite number"),
        (CLEAN + "x,soon,9\n", "line 7, column 'time': 'soon' is not a number"),
        (CLEAN + 'x,"2,001",9\n', "decimal comma or a thousands separator"),
        (CLEAN + ",2001,9\n", "line 7, column 'asset': it is empty"),
        (CLEAN + "007,2004,7\n", "line 4 and line 7 give asset '007' two different readings"),
        (CLEAN + "x,2001,9,8\n", "line 7 has 4 cells"),
        (CLEAN + "x,2001,9,8,7\n", "line 7 has 5 cells"),
        (CLEAN + '"x,2001,9\n', "a quotation mark on line 7 is never closed"),
    ],
)
def test_a_wrong_table_is_refused_with_the_place(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text, encoding="utf-8")
    with pytest.raises(gdm.InputError, match=f"bad.csv: .*{message}"):
        gdm.read_records(tmp_path / "bad.csv", states=[9, 8, 7])


def test_groups_repeats_and_assets_without_a_reading():
    rows = [*ROWS, ROWS[0], ("never read", 2009, 0)]
    table = pd.DataFrame(rows, columns=["asset", "time", "state"])
    records = gdm.read_records(table, states={"good": [9, 8], "poor": [7]}, missing=[0])
    assert records.state.tolist() == [0, 0, 0, 1]
    assert (records.missing, records.repeated, records.unread_assets, records.last_time) == (
        2,
        1,
        1,
        2009,
    )


def test_an_order_of_states_that_is_in_doubt_is_not_guessed():
    table = pd.DataFrame(
        {"asset": list("aabb"), "time": [1, 2, 1, 2], "state": ["new", "x", "new", "y"]}
    )
    with pytest.raises(gdm.InputError, match="order of the states cannot be told"):
        gdm.read_records(table)


def test_text_in_csv_cannot_become_a_formula():
    assert (
        to_csv(pd.DataFrame({"a": ["=1+1", "-3", "x"], "b": [-1.5, 2, 3]}))
        == "a,b\n'=1+1,-1.5\n-3,2\nx,3\n"
    )


def test_a_failed_write_leaves_earlier_files_whole(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(gdm.InputError, match="cannot write it"):
        write_files({tmp_path / "kept": "new", tmp_path / "kept" / "below": "new"})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]
