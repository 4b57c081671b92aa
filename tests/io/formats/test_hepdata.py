"""One table in each of HEPData's forms: two dependent variables, a missing value, an overflow."""

import json

import pytest
import yaml

import wimpmass as wm

BINS = [(0, 10), (10, 20), (20, 100), (100, float("inf"))]
VALUES = {"Si": [7, 5, 16, 2], "Ge": ["-", 30, 80, 9]}

SUBMITTED = {
    "independent_variables": [
        {
            "header": {"name": "Recoil energy", "units": "KEV"},
            "values": [{"low": low, "high": high} for low, high in BINS],
        }
    ],
    "dependent_variables": [
        {
            "header": {"name": "Events"},
            "qualifiers": [{"name": "TARGET", "value": target}, {"name": "RUN", "value": 2}],
            "values": [{"value": value, "errors": [{"symerror": 1}]} for value in values],
        }
        for target, values in VALUES.items()
    ],
}
DOWNLOADED = {
    "name": "Table 1",
    "x_count": 1,
    "headers": [{"name": "Recoil energy [KEV]", "colspan": 1}, {"name": "Events", "colspan": 2}],
    "qualifiers": {
        "TARGET": [{"value": t, "colspan": 1, "group": g} for g, t in enumerate(VALUES)],
        "RUN": [{"value": "2", "colspan": 2, "group": 0}],
    },
    "values": [
        {
            "x": [{"low": str(low), "high": str(high)}],
            "y": [{"value": str(v[row]), "group": g} for g, v in enumerate(VALUES.values())],
        }
        for row, (low, high) in enumerate(BINS)
    ],
}
CSV = "#: name: Table 1\n#: description: Events, in two targets\n" + "".join(
    f"#: RUN,,,2\n#: TARGET,,,{target}\nE [KEV],E [KEV] LOW,E [KEV] HIGH,Events,stat +,stat -\n"
    + "".join(
        f"{(low + high) / 2},{low},{high},{value},1,-1\n"
        for (low, high), value in zip(BINS, values, strict=True)
    )
    + "\n"
    for target, values in VALUES.items()
)
FORMS = {
    "yaml": yaml.dump(SUBMITTED),
    "yaml with an open range": yaml.dump(SUBMITTED).replace(
        "high: .inf\n    low: 100", "value: '>100'"
    ),
    "json": json.dumps(SUBMITTED),
    "json download": json.dumps(DOWNLOADED),
    "csv": CSV,
    "csv from windows": CSV.replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_qualifier_picks_one_variable(write, follow, form):
    path = write(FORMS[form])
    germanium = wm.read_bins(path, column="Ge")
    assert (germanium.value.edges.tolist(), germanium.value.counts.tolist()) == (
        [10, 20, 100],
        [30, 80],
    )
    missing, overflow = germanium.notes
    assert "without a value" in missing
    assert "overflow bin above 100, which holds 9" in overflow
    silicon = wm.read_background(path, column="TARGET=Si").value
    assert silicon([5, 15, 60, 101]).tolist() == [0.7, 0.5, 0.2, 0]
    with pytest.raises(wm.InputError, match=r"TARGET=Si.*TARGET=Ge"):
        wm.read_bins(path)
    assert [one.value.counts[-1] for one in follow(wm.read_bins, path)] == [16, 80]
    with pytest.raises(wm.InputError, match="binned spectrum"):
        wm.read_events(path)


def test_blocks_of_points_keep_their_own_rows(write):
    path = write(
        "#: name: T\nE [EV],Cut\n2000,0.1\n5000,0.5\n\nE [EV],Total\n3000,0.2\n4000,-\n6000,0.4\n"
    )
    assert wm.read_efficiency(path, column="Cut").value.x.tolist() == [2, 5]
    total = wm.read_efficiency(path, column="Total").value
    assert (total.x.tolist(), total.y.tolist()) == ([3, 6], [0.2, 0.4])


def test_an_omitted_bin_is_empty(write):
    reading = wm.read_bins(write("#: name: T\nE LOW,E HIGH,Events\n0,1,4\n2,3,1\n"))
    assert (reading.value.edges.tolist(), reading.value.counts.tolist()) == (
        [0, 1, 2, 3],
        [4, 0, 1],
    )
    assert "leaves out empty bins" in reading.notes[0]


def test_events_against_their_number(write):
    path = write("#: name: T\nEvent,Energy [EV],error +,error -\n1,12700,1,-1\n2,4300,1,-1\n")
    assert wm.read_events(path).value.tolist() == [12.7, 4.3]


def test_counts_at_uneven_points_are_not_events(write):
    with pytest.raises(wm.InputError, match="binned spectrum"):
        wm.read_events(write("#: name: T\nE [KEV],Observed\n5,100\n15,100\n60,800\n"))
