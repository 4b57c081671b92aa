"""Every form in the report on saved files is read the same, or is refused with its cause."""

import pytest
from saved_forms import KINDS, REFUSED, SAME, outcome

FORMS = [(kind, name) for kind, (_, _, forms) in KINDS.items() for name in forms]


@pytest.mark.parametrize(("kind", "name"), FORMS)
def test_a_form_is_read_or_refused_as_it_should_be(tmp_path, kind, name):
    found, said = outcome(kind, name, tmp_path)
    assert found == (REFUSED if KINDS[kind][2][name].cause else SAME), said
