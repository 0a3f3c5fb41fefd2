import numpy as np
import pytest

import shoemodel as sm
from tests.scans.pictures import PPI, generated


@pytest.fixture(scope="session")
def scan():
    return generated()


@pytest.fixture(scope="session")
def scan_path(scan, tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.png"
    scan.picture.save(path, dpi=(PPI, PPI))
    return path


@pytest.fixture(scope="session")
def marks_path(scan, scan_path):
    path = scan_path.with_name("marks.csv")
    np.savetxt(path, scan.marks, delimiter=",", header="x,y", comments="")
    return path


@pytest.fixture(scope="session")
def prepared(scan_path, marks_path):
    return sm.prepare(scan_path, marks_path, foot="left")
