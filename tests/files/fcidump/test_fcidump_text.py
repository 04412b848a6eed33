"""Encodings, line ends, compression and files that cannot be opened."""

import bz2
import gzip
import lzma

import pytest
from fcidump_samples import BODY, CLEAN, HEADER, assert_is_clean_sample, read, refusal

from pyscf_mcdfci._files.fcidump import FcidumpError, read_fcidump, text


@pytest.mark.parametrize("title", ["", "水 at 0.74 Å\n\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(tmp_path, encoding, mark, title):
    content = (mark + title + CLEAN).encode(encoding)
    assert_is_clean_sample(read(tmp_path, content))
    for library in (gzip, lzma, bz2):
        assert_is_clean_sample(read(tmp_path, library.compress(content)))


RESAVED = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "lower case": CLEAN.lower(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "no final newline": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "title with keys": "H2/STO-3G, NORB=7, see &FCI below\n" + CLEAN,
    "cp1252 title": ("Å, café\n" + CLEAN).encode("cp1252"),
    "shift-jis title": ("水素分子\n" + CLEAN).encode("shift_jis"),
}


@pytest.mark.parametrize("name", RESAVED)
def test_resaved_file_reads_like_the_clean_one(tmp_path, name):
    assert_is_clean_sample(read(tmp_path, RESAVED[name]))


@pytest.mark.parametrize("block_bytes", [1, 3, 7])
def test_blocks_may_split_characters_and_line_ends(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "_BLOCK_BYTES", block_bytes)
    windows = CLEAN.replace("\n", "\r\n")
    assert_is_clean_sample(read(tmp_path, windows.encode("utf-16")))
    assert refusal(tmp_path, (windows + "x").encode("utf-16")).startswith("line 12: ")


PACKED = gzip.compress(CLEAN.encode(), mtime=0)
UNREADABLE = {
    "empty": (b"", "is empty"),
    "hdf5": (b"\x89HDF\r\n\x1a\n\0\0\0", "not a text FCIDUMP"),
    "no namelist": ("2 2\n1 1\n" + BODY, "not a text FCIDUMP"),
    "nul padding": (CLEAN + "\0\0", "line 12: binary data"),
    "gzip cut short": (PACKED[:-9], "gzip data is damaged"),
    "gzip checksum": (PACKED[:-8] + bytes(8), "gzip data is damaged"),
    "gzip stream": (PACKED[:10] + b"\xff" * 20, "gzip data is damaged"),
    "xz cut short": (lzma.compress(CLEAN.encode())[:-9], "xz data is damaged"),
    "xz stream": (lzma.compress(CLEAN.encode())[:30] + b"\xff" * 200, "xz data is damaged"),
    "bzip2 cut short": (bz2.compress(CLEAN.encode())[:-9], "bzip2 data is damaged"),
    "bzip2 stream": (b"BZh9" + b"\xff" * 20, "bzip2 data is damaged"),
    "stray byte": (HEADER.encode() + b"0.6\xe975 1 1 1 1\n", "line 5: "),
    "integral as title": ("0.5 1 2 0 0\n" + CLEAN, "above the header"),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_unreadable_content_is_refused(tmp_path, name):
    content, expected = UNREADABLE[name]
    assert expected in refusal(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("absent", "absent: cannot read"), ("", "directory"), ("a\nb", r"a\\nb"), ("a\0", "NUL")],
)
def test_bad_path_is_a_value_error(tmp_path, name, expected):
    with pytest.raises(ValueError, match=expected) as caught:
        read_fcidump(tmp_path / name)
    assert caught.type is FcidumpError
