"""Judging a scan beside its cohort."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import head, image_of, resampled_on_sphere, seeds

from dwiatlas import InputError
from dwiatlas.io.tables import cell_text
from dwiatlas.metrics.agreement import correlations, fibre_rotation
from dwiatlas.metrics.aligned_flags import flags_when_aligned, usual_in
from dwiatlas.metrics.cohort_flags import flags_in_cohort
from dwiatlas.metrics.harmonics import cosine_similarity
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.metrics.raw import signature
from dwiatlas.report.verdicts import LeftOut, Screening, summary


def cohort_of(count, seed=0, **values):
    """Sound scans, with the spread of a real protocol."""
    rng = np.random.default_rng(seed)
    usual = {"brain_ml": (1400, 0.1), "white_md": (7e-4, 0.04), "fluid_md": (2.9e-3, 0.03)}
    usual |= {"motion_mm": (0.2, 0.3), "correlation": (0.92, 0.01), "fibre_rotation_deg": (1, 0.4)}
    usual |= {"snr": (22, 0.1), "best_correlation": (0.95, 0.01), "stretch": (1.1, 0.03)}
    return [
        {"scan": f"sub-{seed}x{n}", "subject": f"{seed}x{n}", "spacing": [2] * 3, "volumes": 64}
        | {"bvals": [0, 1000], "tensor_b": 1000, "fluid_snr": 4, "direction_spread": 0.98}
        | {
            "suspect_at": "x=0 y=0 z=0",
            "echo_time": None,
            "signature": rng.uniform(size=8).tolist(),
        }
        | {column: rng.lognormal(np.log(mean), spread) for column, (mean, spread) in usual.items()}
        | values
        for n in range(count)
    ]


def raised(rows, atlas=()):
    """The names of each scan's flags. That of a fault ends in "!"."""
    protocols = protocols_of(rows)
    rows = [row | {"protocol": protocols[row["scan"]]} for row in rows]
    reference = usual_in(atlas) if atlas else None
    early, late = flags_in_cohort(rows, reference), flags_when_aligned(rows, reference)
    flags = {scan: early[scan] + late[scan] for scan in early}
    return {s: [f.name + "!" * (f.kind == "fault") for f in own] for s, own in flags.items() if own}


def weighting(b):
    return {"bvals": [0, b], "tensor_b": b}


@pytest.mark.parametrize(
    ("values", "flag", "fewest"),
    [
        ({"brain_ml": 1.4e6}, "size!", 3),
        ({"brain_ml": 1.4, "spacing": [0.2] * 3, "motion_mm": 0.02}, "size!", 3),
        ({"white_md": 1.4e-3, "fluid_md": 5.8e-3} | weighting(500), "b_value!", 3),
        ({"white_md": 3.5e-4, "fluid_md": 1.5e-3} | weighting(2000), "b_value!", 3),
        ({"white_md": 4.5e-4, "fluid_md": 1.9e-3}, "b_value!", 3),
        ({"fibre_rotation_deg": 10}, "rotation!", 3),
        ({"stretch": 1.6}, "spacing!", 3),
        ({"correlation": 0.5, "best_correlation": 0.55}, "outlier!", 3),
        ({"motion_mm": 1.2}, "motion!", 3),
        ({"volumes": 18, "direction_spread": 0.6}, "directions!", 3),
        ({"motion_mm": 0.8}, "motion", 300),
        ({"snr": 8}, "noise", 300),
        ({"fibre_rotation_deg": 6}, "rotation", 300),
        ({"correlation": 0.7}, "outlier", 300),
    ],
)
def test_one_bad_scan_is_found_and_a_milder_one_needs_a_large_cohort(values, flag, fewest):
    for count in (3, 300):
        rows = cohort_of(count)
        rows[1] |= values
        assert raised(rows) == ({"sub-0x1": [flag]} if count >= fewest else {})


@pytest.mark.parametrize(
    ("values", "flags"),
    [
        pytest.param({"brain_ml": 400, "white_md": 1.4e-3}, [], id="newborn"),
        pytest.param({"brain_ml": 130, "white_md": 1.7e-3}, [], id="preterm"),
        pytest.param({"brain_ml": 600}, [], id="small head"),
        pytest.param({"brain_ml": 400}, ["size"], id="very small head"),
        pytest.param({"white_md": 1.1e-3}, [], id="oedema"),
        pytest.param(
            {"correlation": 0.45, "suspect_ml": 90},
            ["lesion", "outlier"],
            id="stroke",
        ),
        pytest.param({"white_md": 5e-4, "fluid_md": 1.2e-3} | weighting(3000), [], id="higher b"),
        pytest.param({"volumes": 12, "direction_spread": 0.95}, [], id="short protocol"),
    ],
)
def test_disease_youth_and_another_protocol_are_no_fault(values, flags):
    rows = cohort_of(4)
    rows[1] |= values
    assert raised(rows) == ({"sub-0x1": flags} if flags else {})


def test_a_scan_is_held_to_its_own_protocol_and_to_the_atlas_that_it_joins():
    noisier = cohort_of(10, 1, snr=8, spacing=[1.25] * 3)
    assert raised(cohort_of(100) + noisier) == {}
    atlas = cohort_of(100)
    atlas = [row | {"protocol": protocols_of([row])[row["scan"]]} for row in atlas]
    doubled = {"white_md": 14e-4, "fluid_md": 6e-3}
    for values, flag in (({"snr": 8}, "noise"), (doubled, "b_value!")):
        assert raised(cohort_of(1, 2, **values)) == {}
        assert raised(cohort_of(1, 2, **values), atlas) == {"sub-2x0": [flag]}


def test_a_quarter_of_the_scans_can_be_left_out_and_no_more():
    rows = cohort_of(6) + cohort_of(2, 1, motion_mm=3)
    assert [each.scan for each in Screening().left_out(rows, 8)] == ["sub-1x0", "sub-1x1"]
    refused = r"(?s)2 of 7 scans have a fault.*--keep-flagged.*sub-1x0: \[motion\]"
    with pytest.raises(InputError, match=refused):
        Screening().left_out(rows[1:], 7)
    assert Screening(keep_flagged=True).left_out(rows[1:], 7) == []
    with pytest.raises(InputError, match="3 of 9 scans"):
        Screening(earlier=[LeftOut("sub-a", "[outlier]")]).left_out(rows, 8)


def test_two_subjects_with_one_scan_are_refused_and_a_repeated_visit_is_left_out():
    rows = cohort_of(4)
    with pytest.raises(InputError, match="sub-9 holds the same image as sub-0x1"):
        Screening().left_out([*rows, rows[1] | {"scan": "sub-9"}], 5)
    (copy,) = Screening().left_out([*rows, rows[1] | {"scan": "sub-0x1_ses-2"}], 5)
    assert (copy.scan, copy.flags) == ("sub-0x1_ses-2", ("twin",))


def test_the_summary_counts_each_group():
    groups = {"sub-a": "control", "sub-b": "control", "sub-c": "patient"}
    assert summary({"sub-a": "[nan] x"}, [LeftOut("sub-d", "[b0] y", group="patient")], groups) == [
        "sub-a was mended: [nan] x",
        "sub-d was left out: [b0] y",
        "Scans mended: 1 of 4 (control: 1 of 2, patient: 0 of 2). "
        "Scans left out: 1 of 4 (control: 0 of 2, patient: 1 of 2).",
    ]
    assert summary({}, [], groups) == []


def test_a_twin_is_known_in_any_format():
    dwi, rows = head(1).dwi, cohort_of(4)
    copies = dwi, head(2).dwi, 0.5 * dwi[::-1].transpose(1, 0, 2, 3), dwi.round()
    totals = (data.sum(axis=(0, 1, 2), dtype=float) for data in copies)
    rows = [row | {"signature": signature(sums)} for row, sums in zip(rows, totals, strict=True)]
    assert raised(rows) == {"sub-0x2": ["twin!"], "sub-0x3": ["twin!"]}
    assert "same image as sub-0x0" in flags_in_cohort(rows)["sub-0x3"][0].text


def test_a_scan_of_unknown_echo_time_does_not_join_two_protocols():
    rows = [r | {"echo_time": t} for r, t in zip(cohort_of(3), (None, 0.06, 0.1), strict=True)]
    described = [text.partition("b=")[2] for text in protocols_of(rows).values()]
    assert described == ["1000, echo time 60 ms"] * 2 + ["1000, echo time 100 ms"]


@given(seeds)
def test_the_fibres_rotation_is_the_one_that_was_applied(seed):
    rng = np.random.default_rng(seed)
    fods, turn = rng.normal(size=(200, 6)), Rotation.from_rotvec(rng.normal(0, 20, 3), degrees=True)
    found = fibre_rotation(fods, resampled_on_sphere(fods, turn.as_matrix(), 2))
    assert found == pytest.approx(turn.as_rotvec(degrees=True), abs=0.05)


def test_the_correlation_hardly_rewards_blur():
    def blurred(image, voxels):
        return replace(
            image, oriented=ndimage.gaussian_filter(image.oriented, voxels, axes=(0, 1, 2))
        )

    def plain(first, second):
        return cosine_similarity(
            *(each.oriented[first.mask, 1:].ravel() for each in (first, second))
        )

    sharp, template = image_of(head(1, snr=12)), blurred(image_of(head(1)), 0.6)
    gains = [
        score(blurred(sharp, 0.5), template) - score(sharp, template)
        for score in (plain, lambda *both: correlations(*both)["correlation"])
    ]
    assert gains[0] > 0.1
    assert gains[1] < gains[0] / 4


def test_a_users_id_stays_text_in_a_spreadsheet():
    cells = map(cell_text, ["=cmd|x", "-2+3", "@a", "002_S_0413", "-x,y,z", -2.5])
    assert list(cells) == ["'=cmd|x", "'-2+3", "'@a", "002_S_0413", "-x,y,z", "-2.5"]
