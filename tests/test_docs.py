import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("error:not certified")
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p) and p not in TUTORIALS], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "torch_ct" in run(page)


def skip_without_weights(page):
    for name in re.findall(r'create_model\("(.*?)", pretrained=True', "".join(code_of(page))):
        try:
            pytest.importorskip("huggingface_hub").hf_hub_download(f"timm/{name}", "model.safetensors")
        except OSError as error:
            pytest.skip(f"the weights of {name} cannot be had: {error}")


@pytest.mark.filterwarnings("error:not certified")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_helps_the_worst_group_and_draws_its_picture(page, tmp_path, monkeypatch):
    skip_without_weights(page)
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    namespace = run(page)
    before, after = (min(row.accuracy for row in namespace[name].values()) for name in ("before", "after"))
    assert after > max(before, 0.6)
    assert (tmp_path / f"{page.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
