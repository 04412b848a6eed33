"""A file that lost its end is refused, and a model that merely has no constant is read."""

import numpy as np
import pytest
from fcidump_samples import BODY, HEADER, read, refusal, with_keys
from oracles import active_space, hubbard
from pyscf.tools import fcidump


def written(tmp_path, h1e, eri):
    fcidump.from_integrals(str(tmp_path / "whole"), h1e, eri, len(h1e), 4, 1.5)
    return (tmp_path / "whole").read_text().splitlines(keepends=True)


@pytest.mark.parametrize("order", ["usual", "constant first", "one-electron first"])
def test_a_molecule_cut_at_any_line(tmp_path, order):
    lines = written(tmp_path, *active_space("h2o", "sto-3g", 4, 4)[:2])
    head, constant = lines[:4], lines[-1:]
    one, two = ([x for x in lines[4:-1] if x.endswith(" 0\n") == wanted] for wanted in (1, 0))
    # Until an integral over three orbitals has come, the last kind looks like an impurity model.
    body, first = {
        "usual": (two + one, 1),
        "constant first": (constant + two + one, 2),
        "one-electron first": (
            one + two,
            len(one) + 1 + [len(set(x.split()[1:])) for x in two].index(3),
        ),
    }[order]
    for count in range(first, len(body)):
        assert "cut short" in refusal(tmp_path, "".join(head + body[:count]))
    assert read(tmp_path, "".join(head + body)).norb == 4


def test_a_chain_cut_at_any_line(tmp_path):
    lines = written(tmp_path, *hubbard(6, 4.0, ring=False))
    for count in range(5, len(lines) - 1):
        assert "cut short" in refusal(tmp_path, "".join(lines[:count]))


@pytest.mark.parametrize("end", ["", "\n-0.5 1 0 0 0\n"])
def test_a_cut_just_before_the_constant(tmp_path, end):
    assert "cut short" in refusal(tmp_path, HEADER + BODY.rsplit("\n", 2)[0] + end)


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("model", ["hubbard", "anderson", "long range"])
def test_a_model_needs_no_constant(tmp_path, model, end):
    h1e, eri = hubbard(5, 4.0 * (model != "anderson"))
    if model == "anderson":
        h1e[0, 0], eri[0, 0, 0, 0] = -2, 4
    if model == "long range":
        np.einsum("ppqq->pq", eri)[...] += 1
    dump = read(tmp_path, "".join(written(tmp_path, h1e, eri)[:-1]).rstrip() + end)
    np.testing.assert_array_equal(dump.h1e, h1e)
    assert "no constant" in dump.notes[0]


def test_the_remedy_that_a_refusal_names_works(tmp_path):
    text = with_keys("NORB=2 NELEC=2", "1 1 1 2 2\n")
    assert "0.0 0 0 0 0" in refusal(tmp_path, text)
    assert read(tmp_path, text + "0.0 0 0 0 0").notes == ()
