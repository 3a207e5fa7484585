import inspect
import re
from pathlib import Path

import pytest
import yaml

import torchhawkes as th

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return page.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text(p)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A block that begins with a file's name is that file."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text(page), re.DOTALL):
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block, "utf-8")
            monkeypatch.syspath_prepend(tmp_path)
        else:
            exec(block, names)
    assert names["events"].num_scored > 0


def test_every_link_leads_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", text(target).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, (page.name, name, anchor)


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(\w+)`", text(ROOT / "docs" / "api.md")))
    for module in (th, th.kernels, th.losses, th.trainers, th.adjacency, th.counting, th.nn):
        assert set(module.__all__) <= listed


def public():
    """The classes and functions that users reach through ``th``, by name."""
    modules = [own for name in th.__all__ if inspect.ismodule(own := getattr(th, name))]
    found = {}
    for module in (th, *modules):
        names = [
            name
            for name, own in vars(module).items()
            if getattr(own, "__module__", "") == module.__name__ and not name.startswith("_")
        ]
        for name in getattr(module, "__all__", names):
            if callable(own := getattr(module, name)):
                found.setdefault(own, f"{module.__name__}.{name}")
    return {name: own for own, name in found.items()}


def test_every_public_name_has_an_example():
    names = public()
    assert len(names) > 150
    assert [name for name, own in names.items() if ">>>" not in (own.__doc__ or "")] == []


def test_every_public_method_has_a_docstring():
    """An override may rely on that of its base."""
    assert not [
        f"{name}.{member}"
        for name, own in public().items()
        if inspect.isclass(own)
        for member, value in vars(own).items()
        if inspect.isfunction(value) or isinstance(value, property | classmethod)
        if not member.startswith("_") and not inspect.getdoc(getattr(own, member))
    ]


def test_the_citation_and_the_changelog_have_this_version():
    assert yaml.safe_load(text(ROOT / "CITATION.cff"))["version"] == th.__version__
    assert re.findall(r"^## (\d.*)", text(ROOT / "CHANGELOG.md"), re.MULTILINE)[0] == th.__version__
