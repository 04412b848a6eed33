import re
import subprocess
import sys
from pathlib import Path

import pytest
from pyscf import mcscf, mrpt
from pyscf.tools import molden

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
SMALLER_TUTORIAL = {'"def2-svp"': '"6-31g"', ', "C 2p", "O 2p"': ""}


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_the_python_blocks_run(page, tmp_path):
    script = "\n".join(python_blocks(page))
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    assert re.search(r"-\d+\.\d{6}", run.stdout)


def test_the_tutorial_at_a_small_size_gives_what_pyscfs_solver_gives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script, found = "\n".join(python_blocks(TUTORIAL)), {}
    for large, small in SMALLER_TUTORIAL.items():
        assert large in script
        script = script.replace(large, small)
    exec(script, found)
    states = found["quintet"], found["triplet"]
    for ours, correction, ss in zip(states, found["corrections"], (6, 2), strict=True):
        theirs = mcscf.CASCI(found["mf"], ours.ncas, ours.nelecas).set(wfnsym="A2")
        theirs.fix_spin_(ss=ss).run(ours.mo_coeff)
        assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-4)
        assert correction == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-3)
    assert molden.load("feco.molden")[3].sum() == pytest.approx(found["mol"].nelectron, abs=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
