import hashlib
import shutil

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.data.files.prints import save_print

CONTACT = np.tri(200, 100, dtype=bool)
VISIBLE = np.tri(200, 100, -50, dtype=bool)


@pytest.fixture
def folder(tmp_path):
    save_print(sm.Print(CONTACT, [(1 / 3, 150), (-2, 9)], 287.5, VISIBLE), tmp_path)
    return tmp_path


def test_a_saved_print_comes_back_with_its_sources(folder):
    loaded = sm.load_print(folder / "contact.png", folder / "marks.csv")
    assert (loaded.marks.tolist(), loaded.length_mm) == ([[1 / 3, 150], [-2, 9]], 287.5)
    assert np.array_equal(loaded.contact, CONTACT) and np.array_equal(loaded.visible, VISIBLE)
    assert loaded.sources == {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.iterdir()
    }


def test_length_and_mask_belong_to_contact_png_alone(folder):
    shutil.copy(folder / "contact.png", folder / "other.png")
    loaded = sm.load_print(folder / "other.png", folder / "marks.csv")
    assert loaded.length_mm is None and loaded.visible is None


def test_arguments_come_before_the_folder(folder):
    contact = folder / "contact.png"
    loaded = sm.load_print(contact, None, length_mm=250, visible=contact)
    assert loaded.length_mm == 250 and np.array_equal(loaded.visible, CONTACT)


def test_a_whole_print_leaves_no_stale_mask(folder):
    save_print(sm.Print(CONTACT, [(1, 1)]), folder)
    loaded = sm.load_print(folder / "contact.png", folder / "marks.csv")
    assert loaded.length_mm is None and loaded.visible is None


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("marks.csv", "x,y\n", "empty"),
        ("marks.csv", "x,y\n1,2\n812,2044\n", "line 3: .*outside the grid.*prepare"),
        ("marks.csv", "shoe,x,y\na,1,2\nb,1,2\n", "marks of 2 shoes"),
        ("print.json", '{"length_mm": 28', "not a JSON object"),
        ("marks.csv", ",x,y\n1,1,2\n2,3,4\nMean,2,3\n", "line 4: 'Mean' is a summary"),
        ("print.json", "[]", "not a JSON object"),
        ("print.json", '{"length_mm": -1}', "length_mm is -1"),
    ],
)
def test_bad_files_are_refused(folder, name, content, cause):
    (folder / name).write_text(content)
    with pytest.raises(sm.InputError, match=f"{name}.*{cause}"):
        sm.load_print(folder / "contact.png", folder / "marks.csv")
