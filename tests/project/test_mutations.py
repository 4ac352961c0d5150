"""`stress.mutations` quotes the source, and is run too seldom to notice a rename for itself."""

from stress.mutations import MUTATIONS

from ..support import ROOT


def test_every_mutation_finds_the_code_that_it_changes():
    stale = [
        (name, file, old)
        for name, mutation in MUTATIONS.items()
        for file, old, _ in mutation.edits
        if [old in path.read_text() for path in (ROOT / "concurrent_cms").rglob(file)] != [True]
    ]
    assert stale == []
