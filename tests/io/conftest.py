import json
import re

import pytest

from wimpmass._util.errors import InputError


@pytest.fixture
def write(tmp_path):
    """Write text (as UTF-8, with its line ends untouched) or bytes, and return the path."""

    def write_file(content, name="table.txt"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


def offered_settings(error):
    """The settings that a refusal offers, as keyword arguments."""
    sentence = re.search(r" Set (\w+ = .*?)\.(?: [A-Z/]|$)", str(error))
    choices = re.split(r", or (?=\w+ = )", sentence[1]) if sentence else []
    found = [re.findall(r'(\w+) = ("[^"]*"|\d+)', choice) for choice in choices]
    return [{key: json.loads(value) for key, value in pairs} for pairs in found]


@pytest.fixture(scope="session")
def follow():
    """All that a reader gives when every setting that its refusals offer is tried in turn.

    A setting must settle the question that it was offered for, so none may be offered again.
    """

    def readings(reader, path, **options):
        try:
            return [reader(path, **options)]
        except InputError as error:
            offers = offered_settings(error)
        found = []
        for offer in offers:
            assert not offer.items() <= options.items(), f"{offer} did not help"
            if not offer.keys() <= options.keys():
                found += readings(reader, path, **options | offer)
        return found

    return readings
