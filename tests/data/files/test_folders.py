import errno
from pathlib import Path

import pytest

from shoemodel.data.files.folders import atomic_files

NAMES = ("report", "part/a", "stale")
OLD = {"report": "old", "part/a": "old", "stale": "old", "part/mine": "mine"}
NEW = {"report": "new", "part/a": "new"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def content(folder):
    assert not list(folder.glob(".*"))
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_a_run_replaces_all_of_its_own_files_and_no_others(tmp_path):
    fill(tmp_path, OLD)
    with atomic_files(tmp_path, NAMES) as new:
        fill(new, NEW)
    assert content(tmp_path) == NEW | {"part/mine": "mine"}


def test_a_failed_write_names_the_folder_and_leaves_nothing(tmp_path):
    fill(tmp_path, OLD)
    for folder in (tmp_path, tmp_path / "not" / "yet"):
        with pytest.raises(OSError, match="No space") as caught, atomic_files(folder, NAMES) as new:
            fill(new, NEW)
            raise OSError(errno.ENOSPC, "No space")
        assert caught.value.filename == str(folder)
    assert content(tmp_path) == OLD and not (tmp_path / "not").exists()


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("step", range(5))
def test_runs_are_never_mixed_and_an_interrupt_puts_the_old_one_back(
    step, moved, tmp_path, monkeypatch
):
    fill(tmp_path, OLD)
    replace, steps = Path.replace, iter(range(99))

    def interrupted(source, target):
        stop = next(steps) == step
        if moved or not stop:
            replace(source, target)
        found = {n: (tmp_path / n).read_text() for n in NAMES if (tmp_path / n).exists()}
        assert len(set(found.values())) <= 1 and ("report" not in found or "part/a" in found)
        if stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), atomic_files(tmp_path, NAMES) as new:
        fill(new, NEW)
    assert content(tmp_path) == OLD
