"""Look-up tables, as their tools write them and as people save them."""

import csv
import io

import pytest
from hypothesis import given, strategies

from dwiatlas.errors import InputError
from dwiatlas.io.lookup import read_names

FORMS = {
    "BIDS": "index\tname\tabbreviation\tcolor\n2\tLeft CST\tL\t#ff0000\n17\tArea 4\tA4\t#00ff00\n",
    "columns in another order": "color,Name,Index\n#f00,Left CST,2\n#0f0,Area 4,17\n",
    "spreadsheet": 'My atlas;;\n;;\nLabel;Region name;\n2,0;"Left CST";\n;;\n17,0; Area 4 ;\n',
    "FreeSurfer": (
        "#$Id: FreeSurferColorLUT.txt $\n\n#No. Label Name:   R   G   B   A\n\n"
        "2   Left CST    245 245 245 0\n# A remark\n17  Area 4   220 216 20  0  # another\n"
    ),
    "MRIcron": "2\tLeft CST\r\n17\tArea 4\r\n",
    "MRIcron, with codes": "2 Left CST 2001\r\n17 Area 4 2002\r\n\r\n",
    "ITK-SNAP": '# ITK-SnAP\n  2  255 0 0  1 1 1  "Left CST"\n 17  0 255 0  0.5 1 1  "Area 4"\n',
    "FSLeyes": "2 0.9 0.1 0.1 Left CST\n17 0.0 1.0 0.0 Area 4\n",
    "NumPy": "2.00e+00\tLeft CST\n1.70e+01\tArea 4\n",
    "no header": "2,Left CST\n17,Area 4\n",
    "FSL": (
        "<atlas version='1.0'><header><type>Label</type></header><data>"
        "<label index='2' x='1'>Left CST</label><label index='17'>Area 4</label></data></atlas>"
    ),
    "FSL, probabilistic": (
        "<atlas><header><type>Probabilistic</type></header><data>"
        "<label index='1'>Left CST</label><label index='16'>Area 4</label></data></atlas>"
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form(tmp_path, form, encoding):
    (path := tmp_path / "names").write_bytes(FORMS[form].encode(encoding))
    assert read_names(path) == {2: "Left CST", 17: "Area 4"}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1 Area 4\n2 Area 6\n", ["Area 4", "Area 6"]),
        ("1\tCrus 1\n2\tLobule 6\n", ["Crus 1", "Lobule 6"]),
        ("1 Left CST 1 2 3 0\n2 Right CST 4 5 6 0\n", ["Left CST", "Right CST"]),
        ("1 4 10 20 30 0\n2 6 40 50 60 0\n", ["4", "6"]),
        ("1 Cingulum, left\n2 Fornix #2\n", ["Cingulum, left", "Fornix #2"]),
        ("1 Lobule 6\n2 Crus 1\n", ["Lobule 6", "Crus 1"]),
        ("1 Lobule 6\n", ["Lobule 6"]),
        ("1 Lobule 6 10 20 30\n2 Crus 1 40 50 60\n", ["Lobule 6", "Crus 1"]),
        ("1 Lobule 6 10 20 30 0\n2 Crus 1 40 50 60 0\n", ["Lobule 6", "Crus 1"]),
        ("1 Lobule 6 9041\n2 Crus 1 9001\n", ["Lobule 6", "Crus 1"]),
        ("1 G_Frontal-1 2\n2 G_Frontal-2 3\n", ["G_Frontal-1", "G_Frontal-2"]),
        ("1 Left Thalamus 1 2 3 0\n2 Right Putamen 4 5 6 0\n", ["Left Thalamus", "Right Putamen"]),
        ("FAG\tPrecentral_L\t2001\nFAD\tPrecentral_R\t2002\n", ["Precentral_L", "Precentral_R"]),
    ],
)
def test_a_number_or_a_word_of_the_name_is_kept(tmp_path, text, names):
    (path := tmp_path / "names").write_text(text)
    assert list(read_names(path).values()) == names


def test_mrtrix3s_form_has_abbreviations_and_synonyms(tmp_path):
    (path := tmp_path / "names.txt").write_text(
        "# A comment\n\n0  ???  Unknown  0 0 0 0\n\n1  L.A  ctx-lh-alpha  25 100 40 255\n"
        "2  L.TH  Left-Thalamus  0 118 14 255\n2  L.TH  Left-Thalamus-Proper  0 118 14 255\n"
    )
    assert read_names(path, [1, 2]) == {0: "Unknown", 1: "ctx-lh-alpha", 2: "Left-Thalamus"}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("index,label,name\n0,1,a\n1,2,b\n2,3,c\n", {1: "a", 2: "b", 3: "c"}),
        ("index,label,name\n0,1,a\n1,2,b\n2,3,c\n", {1: "a", 2: "b"}),
        ("index,id,name\n1,10,a\n2,20,b\n", {10: "a", 20: "b"}),
        ("index,id,name\n1,10,a\n2,20,b\n", {1: "a", 2: "b"}),
        ("index,name,intensity\n0,a,7\n1,b,9\n", {7: "a", 9: "b"}),
        ("index,id,name\n0,1,a\n2,3,b\n3,4,c\n", {1: "a", 3: "b", 4: "c"}),
        (",index,name\n0,1,a\n1,2,b\n", {1: "a", 2: "b"}),
        ("index,name\n0,a\n1,b\n2,c\n", {1: "a", 2: "b", 3: "c"}),
        ("0 a\n1 b\n", {1: "a", 2: "b"}),
        ("index,name\n0,Background\n1,a\n", {1: "a"}),
    ],
)
def test_the_images_labels_tell_them_from_row_numbers(tmp_path, text, names):
    (path := tmp_path / "names.csv").write_text(text)
    assert read_names(path, list(names)).items() >= names.items()


def test_row_numbers_that_could_be_either_are_refused(tmp_path):
    (path := tmp_path / "names.csv").write_text("index,name\n0,a\n1,b\n2,c\n")
    with pytest.raises(InputError, match="may count its rows"):
        read_names(path, [1, 2])
    path.write_text("index,id,name\n1,2,a\n2,1,b\n")
    with pytest.raises(InputError, match="both its column 'id' and"):
        read_names(path, [1, 2])


@pytest.mark.parametrize(("lines", "cause"), [(200_000, "more lines"), (3_000_000, "bytes")])
def test_a_table_past_the_limits_is_refused(tmp_path, lines, cause):
    (path := tmp_path / "names.txt").write_text("1 a\n" * lines)
    with pytest.raises(InputError, match=f"names.txt: .*{cause}"):
        read_names(path)


WORDS = strategies.from_regex(r"[a-zé=<#'\",;|]{1,6}( [0-9a-z]{1,3})?", fullmatch=True)


@given(
    strategies.dictionaries(strategies.integers(0, 2**31 - 1), WORDS, min_size=1, max_size=5),
    strategies.sampled_from("\t,;"),
)
def test_what_the_csv_module_writes_comes_back(tmp_path_factory, names, delimiter):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(
        [("index", "name"), *names.items()]
    )
    (path := tmp_path_factory.getbasetemp() / "names.csv").write_bytes(text.getvalue().encode())
    assert read_names(path) == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no label"), ("Left CST\nArea 4\n", "names no label"),
        ("index\tcolor\n1\t#ff0000\n", "names no label"),
        ("1 a\n1 b\n", "line 2: label 1 is both 'a' and 'b'"),
        ("1 a\nb\n", "line 2: the label 'b'"), ("index\tname\n1.5\ta\n", "line 2: the label '1.5'"),
        ("index,name\n1,Cingulum, left\n", "line 2 has 3 cells"),
        ('index,name\n1,"a\n2,b\n', "quotation"), ("\0\1\2\3", "not text"),
        ("<atlas><label>a</label></atlas>", "not the XML"),
    ],
)  # fmt: skip
def test_refusals(tmp_path, text, cause):
    (path := tmp_path / "names.txt").write_text(text)
    with pytest.raises(InputError, match=f"names.txt: .*{cause}"):
        read_names(path)
