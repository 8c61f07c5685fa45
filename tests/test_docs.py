import inspect
import re
import tomllib

import pytest

from docs.reference import python_api
from docs.reference.generate import pages
from liftloop.flows.order import STAGES
from tests.conftest import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("examples/*/README.md")),
]


def named(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=named
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = (
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE),
        {},
    )
    assert blocks
    for block in blocks:
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_reference_is_current():
    for name, text in pages().items():
        assert (ROOT / "docs/reference" / name).read_text() == text, "run `make docs`"


def promised_callables():
    for module, names in python_api.promised_names().items():
        for name in names:
            thing = python_api.promised_object(module, name)
            members = python_api.public_members(thing) if inspect.isclass(thing) else {name: thing}
            for member in members.values():
                if inspect.isfunction(member) or inspect.ismethod(member):
                    yield member


def test_promised_functions_document_their_arguments_and_result():
    lacking = set()
    for function in promised_callables():
        docstring = python_api.read_docstring(function)
        signature = inspect.signature(function)
        missing = set(signature.parameters) - {"self"} - set(docstring.entries("Args"))
        takes_arguments = set(signature.parameters) != {"self"}
        gives_result = signature.return_annotation not in (None, "None")
        if takes_arguments and gives_result and "Returns" not in docstring.sections:
            missing.add("Returns")
        lacking |= {f"{function.__qualname__}: {name}" for name in missing}
    assert sorted(lacking) == []


def test_every_stage_is_in_the_manual_and_in_the_import_contract():
    rows = re.findall(r"^\| `(\w+)` \| `(\S+)\.py`", (ROOT / "docs/stages.md").read_text(), re.M)
    listed = [(name, "liftloop.tasks." + path.replace("/", ".")) for name, path in rows]
    assert listed[1:] == [(stage.name, stage.run.__module__) for stage in STAGES]
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    protected = [name for c in contracts["contracts"] for name in c.get("protected_modules", [])]
    assert set(protected) == {stage.run.__module__ for stage in STAGES}
