"""Files of other programs, archives, code pages, and rows that are no observations."""

import bz2
import gzip
import lzma
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import projsel as ps
from projsel.tables import ReadOptions, Roles, read_table

DOSES = ["low", "medium", "high"]
FRAME = pd.DataFrame(
    {"y": [1.5, 2.25, 0.5, 4.0], "dose": pd.Categorical([*DOSES[::-1], "low"], DOSES)}
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def read(path, content=None, names="y x", labels=(), **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, Roles(names.split(), labels), ReadOptions(**options)).frame


def write_spss(path):
    codes = FRAME.assign(dose=FRAME.dose.cat.codes + 1.0)
    labels = {"dose": dict(enumerate(DOSES, 1))}
    pytest.importorskip("pyreadstat").write_sav(codes, str(path), variable_value_labels=labels)


WRITERS = {
    "stata": lambda path: FRAME.to_stata(path, write_index=False),
    "new stata": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "spss": write_spss,
    "feather": FRAME.to_feather,
    "rds": lambda path: pytest.importorskip("rdata").write_rds(path, FRAME),
    "rdata": lambda path: pytest.importorskip("rdata").write_rda(path, {"trial": FRAME}),
}


@pytest.mark.parametrize("form", WRITERS)
def test_value_labels_and_their_order_are_kept(form, path):
    WRITERS[form](path)
    frame = read(path, names="y dose")
    assert frame.y.tolist() == FRAME.y.tolist()
    assert frame.dose.tolist() == FRAME.dose.tolist()
    assert frame.dose.cat.categories.tolist() == DOSES


@pytest.mark.parametrize("form", ["stata", "spss"])
def test_labelled_codes_are_ordered(form, path):
    WRITERS[form](path)
    assert read(path, names="dose").dose.cat.ordered
    assert read(path, names="dose", na=["medium"]).dose.cat.ordered


def write_r_factor(path, ordered):
    """Write ``FRAME.dose`` in R's text format, since rdata's writer drops the class "ordered"."""
    pytest.importorskip("rdata")

    def texts(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attributes(pairs):
        return " ".join(f"1026 1 262153 {len(k)} {k} {v}" for k, v in pairs.items()) + " 254"

    factor = {"levels": texts(*DOSES), "class": texts(*["ordered"] * ordered, "factor")}
    table = {"names": texts("dose"), "class": texts("data.frame"), "row.names": "13 4 1 2 3 4"}
    content = f"A 2 262658 131840 787 1 781 4 3 2 1 1 {attributes(factor)} {attributes(table)} "
    path.write_bytes(content.replace(" ", "\n").encode())


@pytest.mark.parametrize("form", ["feather", "parquet", "rds"])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_factor_is_ordered_if_its_file_says_so(form, ordered, path):
    frame = FRAME.astype({"dose": pd.CategoricalDtype(DOSES, ordered)})
    if form == "rds":
        write_r_factor(path, ordered)
    else:
        getattr(frame, f"to_{form}")(path)
    assert read(path, names="dose").dose.cat.ordered == ordered
    assert read(path, names="dose", na=["medium"]).dose.cat.ordered == ordered


def test_padded_codes_are_ordered_by_value(path):
    codes = read(path, "y,x\n1,1e1\n2,02\n3,1\n", labels=["x"]).x
    assert codes.cat.ordered
    assert codes.cat.categories.tolist() == ["1", "02", "1e1"]


def test_labels_that_r_keeps_for_stata_and_spss(path):
    pytest.importorskip("rdata")
    path.write_bytes((Path(__file__).parent / "haven.rds").read_bytes())
    assert read(path, names="sex").sex.tolist() == ["male", "female", "female"]
    assert read(path, names="sex", codes=True).sex.tolist() == [1, 2, 2]


def test_a_number_with_a_few_labels_stays_a_number(path):
    ages = pd.DataFrame({"age": [30, 99, 41]})
    ages.to_stata(path, write_index=False, value_labels={"age": {99: "refused"}})
    with pytest.warns(ps.ProjselWarning, match="99 = refused"):
        assert read(path, names="age").age.tolist() == [30, 99, 41]
    assert read(path, names="age", na=["99"]).age.dropna().tolist() == [30, 41]
    WRITERS["stata"](path)
    assert read(path, names="dose", codes=True).dose.tolist() == [2, 1, 0, 0]


def test_formats_are_refused_by_name(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    cases = {b"$FL2@(#)": r"SPSS.*projsel\[formats\]", b"%PDF-1.4": "a PDF", b'[{"y": 1}]': "JSON"}
    for content, message in (cases | {b"<stata_dta><hea": "Stata"}).items():
        with pytest.raises(ps.InputError, match=message):
            read(path, content)


@pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, lzma.compress, lambda raw: pa.compress(raw, "zstd", True)],
)
def test_compressed_files(compress, path):
    assert read(path, compress(b"y,x\n1,2\n3,5\n")).x.tolist() == [2, 5]


def test_zip_archives(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "y,x\n1,2\n")
        archive.writestr("__MACOSX/._a.csv", "")
    assert read(path).x.tolist() == [2]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "y,x\n1,7\n")
    with pytest.raises(ps.InputError, match=r"'a.csv', 'b.csv'.*--sheet"):
        read(path)
    assert read(path, sheet="b.csv").x.tolist() == [7]


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("names", [["1", "2", "3"], ["7", "2", "9"], ["Fiat 128", "Valiant", "a"]])
@pytest.mark.parametrize("last", ["NA", '"b"'])
def test_row_names_as_r_writes_them(delimiter, names, last, path):
    rows = [[f'"{name}"', f"1{i}.5", f"0.{i}", last] for i, name in enumerate(names)]
    text = "\n".join(map(delimiter.join, [['"y"', '"x"', '"note"'], *rows]))
    assert read(path, text).y.tolist() == [10.5, 11.5, 12.5]


def test_an_extra_cell_is_not_always_a_row_name(path):
    assert read(path, "y,x\n1,5,\n2,6,\n").y.tolist() == [1, 2]
    with pytest.raises(ps.InputError, match="Line 2 has 3 cells"):
        read(path, "y,x\n4,5,3\n2,25,4\n")
    with pytest.raises(ps.InputError, match="one cell more than the header"):
        read(path, '"y"\t"x"\n"1"\t4\t\n"2"\t5\t\n')


ROWS = "site,y,x\nA,1,2\nB,2,1\nA,3,5\nB,6,3\n"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"{ROWS}Mean,3,2.75\nSD,2.16,1.71\n", 6),
        (f"{ROWS}Min,1,1\nMax,6,5\n", 6),
        (f"{ROWS},12,11\n", 6),
        (f"{ROWS},3,2.75\n", 6),
        (f"{ROWS}North total,12,11\n" + "C,1,7\nD,2,9\n" * 8, 6),
        ("site,y,x\nTotal,12,11\nA,1,2\nB,2,1\nA,3,5\nB,6,3\n", 2),
        ("y,x\n1,2\n2,1\n3,5\n6,3\n12,11\n", 6),
    ],
)
def test_summary_rows_are_refused_by_line(text, line, path):
    with pytest.raises(ps.InputError, match=f"Line {line} is a row of totals or other summaries"):
        read(path, text)


@pytest.mark.parametrize(
    "text",
    [
        f"{ROWS}SD,4,4\n",
        f"{ROWS}Max,5,5\n",
        f"{ROWS},4,4\n",
        "state,y,x\nAL,0,1\nAK,1,0\nAZ,0,1\nSD,1,1\n",
        "y,x\n0,0\n1,10\n2,20\n3,30\n",
    ],
)
def test_rows_that_only_look_like_summaries_are_kept(text, path):
    assert len(read(path, text)) == text.count("\n") - 1


def test_words_for_missing_values(path):
    text = "y,x\n1,Na\nNa,NA\n-99,K\n"
    assert read(path, text).isna().to_numpy().tolist() == [[0, 0], [1, 1], [0, 0]]
    assert read(path, na=[""]).x.tolist() == ["Na", "NA", "K"]
    assert read(path, na=["-99"]).y.dropna().tolist() == [1]


def test_labels_stay_as_written_in_the_order_of_their_values(path):
    codes = read(path, "y,x\n1,10.50\n2,00501\n4,9\n", labels=["x"]).x
    assert codes.cat.categories.tolist() == ["9", "10.50", "00501"]
    with pytest.warns(ps.ProjselWarning, match="read as numbers, but has '00501'"):
        assert read(path).x.tolist() == [10.5, 501, 9]


def test_a_workbook_keeps_zeros_accents_and_numbers(path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["y", "x", "town"], [1.234, 501, "Köln"], ["2,5", 10001, "Ko\u0308ln"]):
        sheet.append(row)
    sheet["B2"].number_format = "00000"
    book.save(path)
    frame = read(path, names="y x town", labels=["x"])
    assert frame.to_numpy().tolist() == [[1.234, "00501", "Köln"], [2.5, "10001", "Köln"]]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Казань Москва Пермь"),
        ("cp1253", "Αθήνα Πάτρα"),
        ("cp1250", "Łódź Kraków"),
        ("cp932", "東京 大阪 さいたま"),
        ("mac_roman", "Orléans Köln Málaga"),
    ],
)
def test_a_code_page_is_read_rightly_or_asked_for(encoding, words, path):
    path.write_bytes("\n1,".join(["y,x", *words.split()]).encode(encoding))
    with warnings.catch_warnings(action="ignore"):
        try:
            found = " ".join(read(path).x)
        except ps.InputError as error:
            found = str(error)
    assert found == words or "--encoding" in found
    assert read(path, encoding=encoding).x.tolist() == words.split()


def test_lines_are_counted_past_gaps_and_cells_of_two_lines(path):
    rows = [f'{i},{i % 7},"a\nb"' if i % 1000 == 0 else f"{i},{i % 7}," for i in range(30_000)]
    text = "\n".join(["Title", "", "y,x,note", *rows[:9], "", "5", *rows[9:]])
    frame = read(path, text)
    lines = np.array(text.split("\n"), object)[frame.index - 1]
    assert [int(line.partition(",")[0]) for line in lines] == frame.y.tolist()
    with pytest.raises(ps.InputError, match=f"Line {frame.index[-1] + 1} has 4 cells"):
        read(path, f"{text}\n1,2,3,4")
