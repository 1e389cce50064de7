import difflib
import inspect

from tests.promises.surface import SNAPSHOT, lines, public


def test_names_signatures_and_flags_are_those_of_the_snapshot():
    promised = SNAPSHOT.read_text(encoding="utf-8").splitlines()
    changes = "\n".join(difflib.unified_diff(promised, list(lines()), n=0, lineterm=""))
    assert not changes, f"see tests/promises/surface.py before you accept these:\n{changes}"


def test_everything_public_is_documented():
    assert [name for name, value in public() if not inspect.getdoc(value)] == []
