"""Fingerprints follow an object's contents, and never its address."""

import equinox as eqx
import pytest

import gkpjax as gk
from gkpjax.runs.description import fingerprint


class Holder(gk.Compiler):
    held: object
    fixed: object = eqx.field(static=True, default=None)

    def step(self, envelope, gate, key):
        return gate


def test_codes_and_compilers_inside_a_compiler_are_told_by_their_contents():
    def holders():
        codes = (
            gk.square(),
            gk.hexagonal(),
            gk.Code.from_generators(gk.square().generators, [0.5, 0]),
        )
        compilers = gk.GSCompiler(codes[0]), gk.GSCompiler(codes[0], walk_length=1)
        return [*map(Holder, (*codes, *compilers)), *(Holder(None, code) for code in codes)]

    both = holders(), holders()
    first, second = ([fingerprint(one, True) for one in each] for each in both)
    assert first == second
    assert len(set(first)) == len(first)


def test_a_compiler_that_holds_a_code_resumes(tmp_path):
    options = {"lengths": [1, 3], "out": tmp_path / "run.jsonl"}
    kept = [Holder(gk.square()), Holder(gk.square())]
    for compiler, sequences in zip(kept, (8, 32), strict=True):
        result = gk.run_lrb(gk.square(), compilers=[compiler], sequences=sequences, **options)
    assert (
        result["custom"].sequences == gk.load_results(options["out"])[0]["custom"].sequences == 32
    )


def test_an_object_known_only_by_its_address_is_noticed():
    with pytest.warns(gk.Notice, match="cannot be resumed"):
        fingerprint(Holder(object()), True)
