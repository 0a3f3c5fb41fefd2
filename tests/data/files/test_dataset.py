import shutil
from pathlib import Path

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.data.files import dataset
from shoemodel.data.files.images import write_mask

SUPPORT = np.zeros((200, 100), bool)
SUPPORT[10:190, :80] = True


def shoes_named(*names):
    rng = np.random.default_rng(0)
    return sm.Shoes(
        [
            sm.Shoe(name, SUPPORT & (rng.random(SUPPORT.shape) < 0.5), rng.uniform(20, 70, (2, 2)))
            for name in names
        ],
        SUPPORT,
    )


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path):
    sm.save_shoes(shoes_named("007", "b"), tmp_path / "shoes")
    return tmp_path / "shoes"


def load_with(folder, rows, encoding="utf-8", **options):
    (folder / "accidentals.csv").write_text("shoe,x,y\n" + rows, encoding)
    return sm.load_shoes(folder, **options)


@pytest.mark.quick
def test_shoes_come_back_exactly_in_natural_order(tmp_path):
    shoes = shoes_named("2", "007", "10", "=1+1", "a.b", "Müller, 1", "NaN")
    sm.save_shoes(shoes.select(range(6, -1, -1)), tmp_path / "shoes")
    loaded = sm.load_shoes(tmp_path / "shoes")
    assert loaded.names == shoes.names
    assert np.array_equal(loaded.support, SUPPORT)
    for before, after in zip(shoes, loaded, strict=True):
        assert np.array_equal(before.accidentals, after.accidentals)
        assert before.fingerprint == after.fingerprint


def test_a_shoe_without_rows_is_kept_and_points_may_be_just_off_the_grid(folder):
    shoes = load_with(folder, "b,-2.999,50\nb,83,50\n")
    assert (shoes.names, shoes.counts.tolist()) == (("007", "b"), [0, 2])


def test_letter_case_and_system_litter_do_not_matter(folder):
    (folder / "contacts/b.png").rename(folder / "contacts/b.PNG")
    (folder / "contacts/._b.png").write_bytes(b"\0")
    (folder / "contacts/Thumbs.db").write_bytes(b"\0")
    load_with(folder, "B,5,50\nb.png,6,50\n")
    for name in ("contacts", "accidentals.csv", "support.png"):
        (folder / name).rename(folder / name.upper())
    shoes = sm.load_shoes(folder)
    assert shoes.counts.tolist() == [0, 2] and np.array_equal(shoes.support, SUPPORT)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Müller 1", "cp1252"), ("Łódź", "cp1250"), ("נעל", "cp1255"), ("靴", "cp932")],
)
def test_the_images_names_settle_the_code_page(folder, name, encoding):
    (folder / "contacts/b.png").rename(folder / f"contacts/{name}.png")
    assert len(load_with(folder, f"{name},5,50\n", encoding)[name].accidentals) == 1


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "table is empty"),
        ("b,5,50\nc,5,50\nd,5,50\n", r"line 3: the image of shoe 'c' is missing.*c\.png.*of d"),
        ("7,5,50\n", r"007\.png: a spreadsheet"),
        ("b,5,nan\n", "line 2, column y: 'nan'.*NaN"),
        ("007,5,50\n\nb,83.01,50\n", r"line 4: .*\(83.01, 50\) on shoe b is beyond the support"),
        ("b,-3,50\n", "line 2: .*shoe b.*outside the grid"),
        ("b,1500,1e30\n", "line 2: .*outside the grid"),
    ],
)
def test_bad_rows_are_refused_with_their_line(folder, rows, cause):
    with pytest.raises(sm.InputError, match=f"accidentals.csv.*{cause}"):
        load_with(folder, rows)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: shutil.rmtree(f), "no such folder"),
        (lambda f: shutil.rmtree(f / "contacts"), "contacts is missing"),
        (lambda f: (f / "accidentals.csv").unlink(), "accidentals.csv is missing"),
        (lambda f: (f / "accidentals.tsv").touch(), "both accidentals.csv and accidentals.tsv"),
        (lambda f: (f / "contacts/b.tif").touch(), "both images of shoe b"),
        (lambda f: (f / "contacts/b.png").write_text("x"), "b.png: is not a readable image"),
        (lambda f: write_mask(f / "contacts/b.png", SUPPORT[1:]), "b.png: wrong size"),
        (lambda f: write_mask(f / "support.png", SUPPORT[1:]), "support.png: wrong size"),
        (lambda f: write_mask(f / "support.png", SUPPORT & False), "support.png: .*empty"),
    ],
)
def test_bad_folders_are_refused(folder, spoil, cause):
    spoil(folder)
    with pytest.raises(sm.InputError, match=cause):
        sm.load_shoes(folder)


def test_an_inverted_image_gets_a_warning(folder):
    write_mask(folder / "contacts/b.png", ~np.roll(SUPPORT, 5, axis=1))
    with pytest.warns(sm.ShoemodelWarning, match=r"b\.png: a black background"):
        sm.load_shoes(folder)


def test_y_counted_downward_gets_a_warning(tmp_path):
    shoes = sm.generate_shoes(5, accidentals=60)
    flipped = [sm.Shoe(s.name, s.contact, s.accidentals * [1, -1] + [0, 200]) for s in shoes]
    sm.save_shoes(sm.Shoes(flipped, np.ones(shoes.shape)), tmp_path / "shoes")
    with pytest.warns(sm.ShoemodelWarning, match="with y flipped"):
        sm.load_shoes(tmp_path / "shoes")


@pytest.mark.parametrize("limit", ["MAX_SHOES", "MAX_MARKS", "MAX_DATASET_CELLS"])
def test_limits(folder, monkeypatch, limit):
    monkeypatch.setattr(dataset, limit, 1)
    with pytest.raises(sm.InputError, match="limit of 1 "):
        sm.load_shoes(folder)


def test_grid_and_reach_are_parameters(tmp_path):
    grid = np.eye(6, 4, dtype=bool)
    sm.save_shoes(sm.Shoes([sm.Shoe("a", grid, [(-3.5, 1)])], grid), tmp_path / "tiny")
    assert sm.load_shoes(tmp_path / "tiny", shape=(6, 4), reach=4).shape == (6, 4)
    with pytest.raises(sm.InputError, match="reach of 3"):
        sm.load_shoes(tmp_path / "tiny", shape=None)


def test_the_support_is_derived_on_request_or_when_absent(folder):
    derived = sm.load_shoes(folder, derive_support=True)
    assert np.array_equal(derived.support, sm.derive_support(derived))
    assert not np.array_equal(derived.support, SUPPORT)
    (folder / "support.png").unlink()
    assert np.array_equal(sm.load_shoes(folder).support, derived.support)


def test_saving_replaces_a_dataset_whole(folder):
    sm.save_shoes(shoes_named("c"), folder)
    assert sm.load_shoes(folder).names == ("c",)
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize("other", ["notes.txt", "contacts/scan.tif", ".git"])
def test_saving_never_deletes_other_files(folder, other):
    (folder / other).write_text("mine")
    before = contents(folder.parent)
    with pytest.raises(sm.InputError, match=f"holds {other}"):
        sm.save_shoes(shoes_named("c"), folder)
    assert contents(folder.parent) == before


def test_saving_spares_a_folder_of_images_that_is_not_yet_a_dataset(folder):
    (folder / "accidentals.csv").unlink()
    with pytest.raises(sm.InputError, match="would delete"):
        sm.save_shoes(shoes_named("c"), folder)


@pytest.mark.parametrize("step", ["write_bytes", "rename"])
def test_an_interrupted_save_leaves_the_old_dataset(folder, monkeypatch, step):
    before, real, calls = contents(folder.parent), getattr(Path, step), []

    def fail_the_second_time(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(Path, step, fail_the_second_time)
    with pytest.raises(KeyboardInterrupt):
        sm.save_shoes(shoes_named("c", "d"), folder)
    assert contents(folder.parent) == before


@pytest.mark.parametrize("names", [["../a"], ["a\nb"], [".a"], ["a "], ["a", "A"]])
def test_names_that_would_not_come_back_are_refused(tmp_path, names):
    with pytest.raises(sm.InputError, match="name"):
        sm.save_shoes(shoes_named(*names), tmp_path / "shoes")
    assert not contents(tmp_path)
