"""Small FCIDUMP texts and helpers shared by the reader's tests."""

import itertools

import numpy as np
import pytest

from pyscf_mcdfci._files.fcidump import FcidumpError, read_fcidump

HEADER = " &FCI NORB=2,NELEC=2,MS2=0,\n  ORBSYM=1,5,\n  ISYM=1,\n &END\n"
BODY = """\
 0.675 1 1 1 1
 0.181 2 1 2 1
 0.664 2 2 1 1
 0.697 2 2 2 2
-1.253 1 1 0 0
-0.476 2 2 0 0
 0.714 0 0 0 0
"""
CLEAN = HEADER + BODY
CLOSE_BLOCK = "0.0 0 0 0 0\n"


def with_keys(keys, body=BODY):
    return f"&FCI {keys} &END\n{body}"


def write(folder, content):
    path = folder / "sample.fcidump"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, **options):
    return read_fcidump(write(folder, content), **options)


def refusal(folder, content, **options):
    """Return the message for a refused file, without the file's name."""
    path = write(folder, content)
    with pytest.raises(FcidumpError) as caught:
        read_fcidump(path, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert message.isprintable()
    return message.removeprefix(f"{path}: ")


def assert_is_clean_sample(dump):
    assert (dump.norb, dump.nelec, dump.ecore) == (2, (1, 1), 0.714)
    assert (dump.orbsym, dump.wfnsym, dump.label_base, dump.notes) == ((0, 4), 0, 1, ())
    assert dump.h1e.tolist() == [[-1.253, 0], [0, -0.476]]
    assert dump.eri.tolist() == [0.675, 0, 0.181, 0.664, 0, 0.697]


def random_unrestricted(norb, seed=0):
    """Return (h_alpha, h_beta) and unpacked (aa, ab, bb) with the symmetry of real orbitals."""
    rng = np.random.default_rng(seed)
    h1e = rng.normal(size=(2, norb, norb))
    factors = rng.normal(size=(2, 3, norb, norb))
    a, b = factors + factors.swapaxes(2, 3)
    eri = [np.einsum("xij,xkl->ijkl", *pair) for pair in ((a, a), (a, b), (b, b))]
    return h1e + h1e.swapaxes(1, 2), eri


def lines(array, label=lambda axis, orbital: orbital + 1):
    """Return a line for every element of a one- or two-electron array."""
    text = []
    for place in itertools.product(*map(range, array.shape)):
        indices = [label(*item) for item in enumerate(place)] + [0] * (4 - array.ndim)
        text.append(f"{array[place]:.17g} {' '.join(map(str, indices))}\n")
    return "".join(text)


def spin_block_text(h1e, eri):
    aa, ab, bb = eri
    body = "".join(lines(block) + CLOSE_BLOCK for block in (aa, bb, ab, *h1e))
    return with_keys(f"NORB={len(aa)} NELEC=3 IUHF=1", body + "1.5 0 0 0 0\n")


def spin_orbital_text(h1e, eri, beta_first=False):
    def spin_lines(array, left, right):
        return lines(array, lambda axis, orbital: 2 * orbital + 1 + (left, right)[axis // 2])

    aa, ab, bb = eri
    mixed = spin_lines(ab.transpose(2, 3, 0, 1), 1, 0) if beta_first else spin_lines(ab, 0, 1)
    body = spin_lines(aa, 0, 0) + mixed + spin_lines(bb, 1, 1)
    body += spin_lines(h1e[0], 0, 0) + spin_lines(h1e[1], 1, 1)
    return with_keys(f"NORB={2 * len(aa)} NELEC=3 UHF=.TRUE.", body + "1.5 0 0 0 0\n")
