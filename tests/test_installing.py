import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [path.parent.relative_to(ROOT) for path in ROOT.glob("torchhawkes/**/__init__.py")]
    assert set(listed) == {"torchhawkes.configs", *(".".join(own.parts) for own in folders)}


def test_only_the_tests_ask_for_triton():
    """Ours would be installed over the one that ROCm's torch brings under another name."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = {"": project["dependencies"], **project["optional-dependencies"]}
    assert [name for name, own in groups.items() if "triton" in str(own)] == ["test"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache lies elsewhere")
@pytest.mark.parametrize("has_cache", [True, False])
def test_an_install_that_cannot_be_written_to(has_cache, tmp_path):
    """A file in the place of each folder stops even root."""
    copy, cache = tmp_path / "torchhawkes", tmp_path / "cache"
    shutil.copytree(ROOT / "torchhawkes", copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(copy.glob("**/__init__.py")):
        package.with_name("__pycache__").touch()
    (cache.mkdir if has_cache else cache.touch)()
    code = "import torchhawkes as th; print(th.__file__, th.Hawkes(1)(th.Events([1, 2])).item())"
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    settings["XDG_CACHE_HOME"] = str(cache)
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=settings)
    assert str(copy) in said.decode()
    assert float(said.split()[-1]) < 0
    assert bool(list(tmp_path.glob("cache/**/*.nbc"))) == has_cache
