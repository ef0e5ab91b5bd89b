import pandas as pd
import pytest

import projsel as ps
from projsel.tables import ReadOptions, Roles, read_table, to_csv

CLEAN = "y,size,town\n1.5,1200,Köln\n-2.25,,Bonn\n3,1500000,Köln\n"
WANTED = ["y", "size", "town"]
EXPECTED = {"y": [1.5, -2.25, 3], "size": [1200, None, 1500000], "town": ["Köln", "Bonn", "Köln"]}
FILES = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": "y;size;town\n1,5;1.200;Köln\n-2,25;NA;Bonn\n3;1.500.000;Köln\n".encode(),
    "thousands": 'y,size,town\n1.5,"1,200",Köln\n-2.25,n/a,Bonn\n3,"1,500,000",Köln\n'.encode(),
    "title and gaps": ("Survey of 2020,,\n\n" + CLEAN.replace("Bonn\n", "Bonn\n,,\n")).encode(),
    "names": CLEAN.replace("y,size,town", " Y , SIZE,Town ").replace(",,", ", - ,").encode(),
}


def read(path, **options):
    return read_table(path, Roles(WANTED), ReadOptions(**options)).frame.reset_index(drop=True)


@pytest.mark.parametrize("name", FILES)
def test_text_files_read_as_the_clean_one(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(FILES[name])
    pd.testing.assert_frame_equal(read(tmp_path / "data.csv"), pd.DataFrame(EXPECTED))


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame(EXPECTED)
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2)
    frame.to_parquet(tmp_path / "data.parquet")
    for name in ("data.xlsx", "data.parquet"):
        pd.testing.assert_frame_equal(read(tmp_path / name), frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y;size\n1;1.200\n2;3.400\n", "Line 2, column 'size'.*'1.200'.*--decimal"),
        ("y,size\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ("y,size,town\n1,2,a\n3,4,b\nTotal,6,\n", "row of totals"),
        ("y,town,size\n1,a,2\n3,b,4\n4,Total (n=2),6\n", "row of totals"),
        ('y,size,note\n1,2,\n3,4,"approx\n5,6,\n7,8,\n', "Line 3 has a quote"),
        ('y,size,note\n1,2,a\n3,4,"\n5,6,"\n7,8,b\n', "Line 3 has a quote"),
        ("y;size;month\n1;1.200;1.2024\n2;3.400;2.2024\n", "'1.200'.*--decimal"),
        ("town y size\na 1 2\nb  4\nc 5 6\nd 7 8\ne 9 1\n", "Line 3 lacks a cell"),
        ("y,y,size\n1,2,3\n", "Two columns"),
        ("", "needs a header"),
    ],
)
def test_ambiguous_files_name_the_cause(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ps.InputError, match=message):
        read(tmp_path / "data.csv")


def test_written_text_cannot_be_a_formula():
    assert (
        to_csv(pd.DataFrame({"=a": ["=1+1", " @x"], "b": [-1, 2]})) == "'=a,b\n'=1+1,-1\n' @x,2\n"
    )


def test_mixed_encodings_are_not_read_as_two_levels(tmp_path):
    (tmp_path / "data.csv").write_bytes(CLEAN.encode() + "4,1,Köln\n".encode("cp1252"))
    with pytest.raises(ps.InputError, match="Line 5 has a byte that is not UTF-8"):
        read(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("y,size\n1,2\n3,4\nSource: our survey\n", [1, 3]),
        ('y,note\n1,"two\nlines"\n3,"a ""quote"""\n', [1, 3]),
    ],
)
def test_narrow_tables(text, expected, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    assert list(read_table(tmp_path / "data.csv", Roles(["y"]), ReadOptions()).frame.y) == expected


def test_parquet_whose_index_is_also_a_column(tmp_path):
    pd.DataFrame(EXPECTED).set_index("town", drop=False).to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "data.parquet"), pd.DataFrame(EXPECTED))
