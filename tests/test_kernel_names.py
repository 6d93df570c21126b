"""A quick look for what .ci/check_kernels.py finds by compiling."""

import re
from pathlib import Path

# Macros of system headers and compilers on macOS, the BSDs, Linux and POWER that read like plain
# names. A kernel that has one as an identifier does not compile there.
MACROS = """
    DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS HUGE MAXFLOAT I complex imaginary MIN MAX TRUE FALSE
    ALIGN NBBY NODEV PAGE_SIZE PAGESIZE BLOCK_SIZE LINE_MAX NZERO howmany roundup powerof2 setbit
    clrbit isset isclr major minor makedev B0 B50 ECHO VMIN VTIME BIG_ENDIAN LITTLE_ENDIAN
    BYTE_ORDER SEEK_SET linux unix pixel
"""


def test_no_name_in_the_kernels_is_a_macro_on_another_platform():
    headers = list((Path(__file__).parents[1] / "cython_kernels").rglob("*.h*"))
    assert headers
    for path in headers:
        code = re.sub(r'//.*|/\*(?s:.*?)\*/|".*?"|#include.*|std::complex', "", path.read_text())
        collisions = set(re.findall(r"\w+", code)) & set(MACROS.split())
        assert not collisions, path
