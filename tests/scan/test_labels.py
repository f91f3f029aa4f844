"""Images of labels, and the tables that name them."""

import numpy as np
import pytest

from pydra_difusion import InputError
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.labels import read_labels, read_names
from tests.helpers import phantom, save

VALUES = np.resize(np.array([0, 2, 17, 40, 41, 42], "f4"), phantom().brain.shape)


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n2\tleft, front\t#f00\n17\tB\t#0f0\n",
        '# FreeSurfer\n\n  2  "left, front"   1 2 3 0\n 17  B  4 5 6 0\n',
        'Atlas of 2020\r\nName,ID\r\n"left, front",2\r\n,\r\nB,17.0\r\n',
        "\ufeffsep=;\nlabel;region\n2;left, front\n17;B\n",
        "2 left, front\n17 B\n",
        "Label number Full name\n2 left, front\n17 B\n",
        'index,name,side\n2,"left, front",L,,\n17,B,R,,\n',
        "2\t\tleft, front\t1\t2\t3\t0\n17\tB\t\t4\t5\t6\t0\n",
        '# ITK-SnAP\n    2   255  0  0    1  1  1    "left, front"\n 17  0 255 0  0.5  1  0  "B"\n',
        'No,Label value,Name\n1,2,"left, front"\n2,17,B\n',
        'label_id,hemisphere,name\n2,L,"left, front"\n17,R,B\n',
        'label_id hemisphere name\n2 L "left, front"\n17 R B\n',
        ',index,name\n0,2,"left, front"\n1,17,B\n',
        'name,side,label_id,\n"left, front",L,2,0\nB,R,17,1\n',
        "color\tname\tindex\n#ff0000\tleft, front\t2\n#00ff00\tB\t17\n",
        'Unnamed: 0,code,area\n0,2,"left, front"\n1,17,B\n',
        '"","roi","area"\n"1",2,"left, front"\n"2",17,"B"\n',
        '"roi" "area"\n"1" 2 "left, front"\n"2" 17 "B"\n',
        "index\tname\tabbreviation\tmapping\n2\tleft, front\tLF\t1\n17\tB\tB\t2\n",
    ],
)
def test_tables_as_tools_and_people_write_them(text, tmp_path):
    (path := tmp_path / "names.txt").write_text(text)
    assert read_names(path) == {2: "left, front", 17: "B"}


def test_every_label_gets_a_name_of_its_own(dwi, tmp_path):
    (table := tmp_path / "names.csv").write_text("0,air\n2,cortex\n17,cortex\n40,detail\n41,pons\n")
    found = read_labels(save(tmp_path / "a.nii", VALUES), open_image(dwi), table)
    assert [*found.names.values()] == [
        "cortex (2)",
        "cortex (17)",
        "detail (40)",
        "pons",
        "label 42",
    ]
    assert (found.values == VALUES).all()


@pytest.mark.parametrize(
    ("values", "table", "words"),
    [
        (VALUES[1:], "", r"a.nii: has \(23, 28, 10\) voxels"),
        (VALUES / 4, "", "a.nii: .*nearest-neighbour"),
        (0 * VALUES, "", "a.nii: has 0 labels"),
        (np.stack([VALUES] * 2, 3), "", "a.nii: has 2 volumes"),
        (VALUES, "3,pons", "names.csv: names none of the labels"),
        (VALUES, "2,pons\n2,cortex", "names.csv: line 2 gives label 2 a second name"),
        (VALUES, "2,pons\nx,cortex", "names.csv: line 2 has 'x'"),
        (VALUES, "pons\ncortex", "names.csv: names no label"),
        (VALUES, "index,label,name\n0,2,a\n1,17,b", "numbers .* 'index' or 'label'"),
        (VALUES, "No,Voxels,Name\n1,2,a\n2,17,b", "numbers .* 'No' or 'Voxels'"),
        (VALUES, "id,side,area\n2,L,a\n17,R,b", "names .* 'side' or 'area'"),
        (VALUES, "No,Label value,Name\n1,2e0,a", "line 2 has '2e0'"),
        (VALUES, "2;a\n1.000;b", "line 2 has '1.000'"),
        (VALUES, "id,side,name\n2,L,\n17,R,", "names no label"),
        (VALUES, "id,side,name\n2,L\n17,R", "names no label"),
        (VALUES, "2,L,a\n17,R,b", "names .* column 2 or column 3"),
        (VALUES, "1 2 pons\n2 17 cortex", "numbers .* column 1 or column 2"),
        (VALUES, ",name\n1,pons\n2,cortex", "no column that is headed as its labels' numbers"),
    ],
)
def test_refusals(dwi, tmp_path, values, table, words):
    (path := tmp_path / "names.csv").write_text(table)
    with pytest.raises(InputError, match=words):
        read_labels(save(tmp_path / "a.nii", values), open_image(dwi), table and path)
