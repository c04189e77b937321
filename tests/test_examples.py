"""The examples in the docstrings run."""

import doctest

import pytest

import ffc

PUBLIC = [getattr(module, name) for module in (ffc.pp, ffc.tl, ffc.get, ffc.datasets) for name in module.__all__]


@pytest.mark.parametrize("public", [*PUBLIC, ffc.ForestFire], ids=lambda public: public.__name__)
def test_example(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)
