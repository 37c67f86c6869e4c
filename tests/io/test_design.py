"""Designs, as they are read back from their files, against SciPy's tests."""

import json
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from support import seeds

from dwiatlas.atlas.design import observations, write_design
from dwiatlas.cohort.covariates import completed
from dwiatlas.fixels.design import designs
from dwiatlas.report.fixels import design_warnings, scale_warnings, unlike_scales

SUBJECTS = [f"sub-{n}" for n in range(8)]
GROUPS = ["patient", "control", "control"] * 2 + ["patient"] * 2
ILL = np.array(GROUPS) == "patient"
AGES = [31, 45, 52, 28, 66, 40, 39, 71]


def planned(scans=SUBJECTS, chosen=(), protocols=(), order=(), **columns):
    table = {scan: {k: str(v[n]) for k, v in columns.items()} for n, scan in enumerate(scans)}
    described = dict(zip(scans, protocols, strict=False))
    return designs(observations(scans, completed(table), described), chosen, order)


def made(*arguments, **options):
    return planned(*arguments, **options).made


def visits(*sessions):
    return [f"{subject}_ses-{session}" for subject in SUBJECTS for session in sessions]


def t_value(matrix, contrast, data):
    fit, (residual,), rank, _ = np.linalg.lstsq(matrix, data)
    assert rank == matrix.shape[1]
    variance = contrast @ np.linalg.inv(matrix.T @ matrix) @ contrast
    return contrast @ fit / np.sqrt(variance * residual / (len(data) - rank))


def t_from_files(folder, contrast, data):
    order = [name.removesuffix(".mif") for name in (folder / "files.txt").read_text().split()]
    weights = np.loadtxt(folder / "contrasts" / f"{contrast}.txt")
    return t_value(np.loadtxt(folder / "design.txt"), weights, np.array([data[s] for s in order]))


def test_two_groups_give_the_two_sample_test(tmp_path):
    data = np.random.default_rng(0).normal(size=8)
    (design,) = made(SUBJECTS[::-1], group=GROUPS[::-1], scanner=["A"] * 8).values()
    write_design(tmp_path, design)
    by_scan, expected = (
        dict(zip(SUBJECTS, data, strict=True)),
        stats.ttest_ind(data[ILL], data[~ILL]),
    )
    assert t_from_files(tmp_path, "group_patient_gt_control", by_scan) == pytest.approx(expected[0])
    assert t_from_files(tmp_path, "group_control_gt_patient", by_scan) == pytest.approx(
        -expected[0]
    )
    header, first, *_ = (tmp_path / "design.tsv").read_text().splitlines()
    assert (header, first) == ("scan\tintercept\tgroup=patient", "sub-0\t1\t1")
    assert not (tmp_path / "blocks.txt").exists()
    assert design_warnings(planned(group=GROUPS)) == []


def test_a_number_is_standardised_and_gives_the_test_of_a_slope(tmp_path):
    data, volumes = np.random.default_rng(0).normal(size=8), 1e6 + 1e4 * np.array(AGES)
    write_design(tmp_path, made(chosen=["ICV"], icv=volumes)["between"])
    line = stats.linregress(volumes, data)
    found = t_from_files(tmp_path, "icv_positive", dict(zip(SUBJECTS, data, strict=True)))
    assert found == pytest.approx(line.slope / line.stderr)
    scale = json.loads((tmp_path / "design.json").read_text())["Standardised"]["icv"]
    column = np.loadtxt(tmp_path / "design.txt")[:, 1]
    np.testing.assert_allclose(scale["Mean"] + scale["SD"] * column, volumes)
    assert (column.mean(), column.std(ddof=1)) == pytest.approx((0, 1), abs=1e-9)


def test_two_visits_give_the_paired_test_and_the_groups_difference_in_change(tmp_path):
    scans, data = visits("pre", "post"), np.random.default_rng(0).normal(size=(8, 2))
    by_scan, change = dict(zip(scans, data.ravel(), strict=True)), data[:, 1] - data[:, 0]
    write_design(tmp_path / "plain", made(scans)["within"])
    found = t_from_files(tmp_path / "plain", "session_post_gt_pre", by_scan)
    assert found == pytest.approx(stats.ttest_1samp(change, 0)[0])

    both = made(scans, group=np.repeat(GROUPS, 2))
    write_design(tmp_path, both["within"])
    found = t_from_files(tmp_path, "session_post_gt_pre_by_group_patient_gt_control", by_scan)
    assert found == pytest.approx(stats.ttest_ind(change[ILL], change[~ILL])[0])
    fit = np.linalg.lstsq(both["within"].matrix(), data.ravel())[0]
    assert fit @ both["within"].contrasts()["session_post_gt_pre"] == pytest.approx(change.mean())
    assert np.loadtxt(tmp_path / "blocks.txt").tolist() == np.repeat(range(1, 9), 2).tolist()
    assert [row.scan for row in both["between"].rows] == visits("pre")
    aged = made(scans, age=np.add.outer(AGES, [0, 2]).ravel(), group=np.repeat(GROUPS, 2))
    assert aged["between"].names == ["intercept", "group=patient", "age"]
    write_design(tmp_path / "aged", aged["within"])
    name = "session_post_gt_pre_by_group_patient_gt_control"
    expected = t_value(np.column_stack([np.ones(8), ILL, AGES]), np.array([0, 1, 0]), change)
    assert t_from_files(tmp_path / "aged", name, by_scan) == pytest.approx(expected)


def test_a_chosen_column_that_changes_takes_the_sessions_place():
    days = np.outer(AGES, [0, 1]).ravel()
    found = made(visits(2, 10), ["days", "group"], days=days, group=np.repeat(GROUPS, 2))
    assert found["within"].names[8:] == ["days", "days*group=patient"]
    assert [row.scan for row in found["between"].rows] == visits(2)


def test_the_time_since_the_first_visit_is_not_missed_between_subjects():
    found = made(visits("1", "2"), ["years", "dose"], years=[0, 2] * 8, dose=["a"] * 16)
    assert found["within"].used == ["years"]
    assert list(found["between"].unused) == ["dose"]


def test_a_later_visit_does_not_stand_in_for_a_missing_first_one():
    between = made(visits(1, 2)[1:])["between"]
    assert [row.scan for row in between.rows] == visits(1)[1:]
    assert "has no ses-1" in between.left_out["sub-0_ses-2"]
    found = planned(visits(1, 2, 3), ["dose"], dose=["n/a", 1, 2] * 8)
    assert list(found.made) == ["within"]
    assert "no fixels/between, as no subject's first session has all" in design_warnings(found)[0]


@pytest.mark.parametrize(
    ("labels", "is_plain"),
    [
        ("before after", True), ("test retest", True), ("pre post", True), ("2 10", True),
        ("bl m06", True), ("V9 V10", True), ("6mo 12mo", True), ("20191231 20200101", True),
        ("sc m06", False), ("6wk 3mo", False), ("31122019 01012020", False), ("on off", False),
        ("pre baseline", False), ("7T 3T", False),
    ],
)  # fmt: skip
def test_between_takes_the_earlier_visit_or_none(labels, is_plain):
    first, _ = labels = labels.split()
    alone = planned(scans := visits(*labels))
    assert ("between" in alone.made) == is_plain
    assert is_plain or "fixels.session_order" in design_warnings(alone)[0]
    assert f"session_{labels[1]}_gt_{first}" in alone.made["within"].contrasts()
    ages = np.add.outer(AGES, [0, 0.5]).ravel()
    known = [
        made(scans, order=labels),
        made(scans, Age=ages),
        made(scans, session_order=[1, 2] * 8),
    ]
    known.append(made(scans, months=[0, 3] + ["n/a"] * 14))  # The others have the same labels.
    for found in known + [alone.made] * is_plain:
        assert [row.scan for row in found["between"].rows] == visits(first)


def test_two_spellings_of_a_session_are_one_session():
    found = made([*visits("01", "02")[2:], "sub-0_ses-1", "sub-0_ses-2"], order=["ses-1", "2"])
    assert found["within"].names[8:] == ["session=02"]
    assert len(found["between"].rows) == 8


def test_each_subjects_own_order_prevails_over_the_labels():
    between = made(visits(1, 2), session_order=[2, 1] + [1, 2] * 6 + ["n/a"] * 2)["between"]
    assert [row.session for row in between.rows] == ["2"] + ["1"] * 6
    assert list(between.left_out) == ["sub-7_ses-1"]


def test_dates_count_as_visits_and_a_session_counts_once():
    scans = [f"sub-{n}_ses-20{year}011{n}" for n in range(4) for year in (19, 21)]
    plan = planned([*scans, "sub-0_ses-20190110_run-2", "sub-9_ses-20200101"])
    found = plan.made
    assert [row.scan for row in found["within"].rows] == scans
    assert found["within"].names[4:] == ["visit=2"]
    assert len(found["between"].rows) == 5
    assert "_run-2, as its session is represented" in design_warnings(plan)[0]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["high", *AGES[1:]], "text among its numbers, such as 'high'"),
        ([f"id{n}" for n in range(8)], "occur only once"),
    ],
)
def test_a_column_that_cannot_be_coded_is_named(values, cause):
    found = planned(chosen=["group", "odd"], group=GROUPS, odd=values)
    assert found.made["between"].names == ["intercept", "group=patient"]
    assert cause in design_warnings(found)[0]


def test_only_group_age_sex_and_batch_enter_by_default():
    others = {"record": range(8), "severity": ILL * AGES, "age_at_onset": AGES[::-1]}
    usual = {"Gender": "FFFMMMMF", "DX_GROUP": ILL + 1, "Age (years)": AGES, "siteID": "11223333"}
    found = planned(**others, **usual)
    assert found.made["between"].names == [
        "intercept", "siteID=2", "siteID=3", "DX_GROUP=2", "Age (years)", "Gender=M",
    ]  # fmt: skip
    assert "record, severity, age_at_onset, list all" in design_warnings(found)[0]
    chosen = made(chosen=["severity"], **others, **usual)["between"]
    assert chosen.names == ["intercept", "siteID=2", "siteID=3", "severity"]


def test_a_scan_that_lacks_a_value_is_left_out():
    found = planned(age=["n/a", *AGES[1:]], group=GROUPS)
    assert found.made["between"].names == ["intercept", "group=patient", "age"]
    ages = found.made["between"].matrix()[:, 2]
    np.testing.assert_allclose(ages, stats.zscore(AGES[1:], ddof=1))
    assert design_warnings(found) == [
        "The design in fixels/between leaves out sub-0, as it has no age."
    ]


def null_study(kind, rng):
    """Forty subjects' table, and their means, on which the group has no effect."""
    site = np.repeat([1, 2, 3], [14, 16, 10])
    is_ill = rng.random(40) < np.array([0, 0.2, 0.85, 0.3])[site]
    ages = (rng.normal(60, 8, 40) + 10 * is_ill).clip(20, 88).round()
    columns = {"group": np.where(is_ill, "patient", "control")}
    if kind == "sites":
        return columns | {"Site": site}, 2.0 * (site == 2)
    if kind == "scanners within sites":
        table = {"centre": site == 1, "scanner": np.arange(40) % 2 * (site == 1) + (site == 2)}
        return columns | table, 2.0 * (site == 2)
    if kind == "coded groups":
        group = np.where(is_ill, 1, 2 + np.arange(40) % 2)
        return {"group": np.array(["", "3", "1", "2"])[group]}, 2.0 * (group == 3)
    ages[0] = 90
    return columns | {"age": [kind, *ages[1:]]}, ages / 8


@pytest.mark.parametrize("kind", ["sites", "scanners within sites", "coded groups", "n/a", "89+"])
def test_a_null_study_has_5_percent_false_positives(tmp_path, kind):
    rng, scans = np.random.default_rng(0), [f"sub-{n:02d}" for n in range(40)]
    columns, means = null_study(kind, rng)
    write_design(tmp_path, made(scans, **columns)["between"])
    rows = [scans.index(name[:-4]) for name in (tmp_path / "files.txt").read_text().split()]
    matrix, data = np.loadtxt(tmp_path / "design.txt"), means + rng.normal(size=(20_000, 40))
    fit, residuals, *_ = np.linalg.lstsq(matrix, data.T[rows])
    freedom, pair = len(rows) - matrix.shape[1], ["control", "patient"]
    for high, low in permutations(["1", "3"] if kind == "coded groups" else pair):
        weights = np.loadtxt(tmp_path / f"contrasts/group_{high}_gt_{low}.txt")
        variance = weights @ np.linalg.inv(matrix.T @ matrix) @ weights * residuals / freedom
        rate = (stats.t.sf(weights @ fit / np.sqrt(variance), freedom) < 0.05).mean()
        assert 0.04 < rate < 0.06


@pytest.mark.parametrize("name", ["scanner", "Site", "sex"])
@pytest.mark.parametrize("chosen", [(), ("group", "sex", "age")])
def test_a_confounded_group_gets_no_contrast(name, chosen):
    found = planned(chosen=chosen, group=GROUPS, age=AGES, **{name: ILL + 1})
    assert list(found.made["between"].contrasts()) == ["age_positive", "age_negative"]
    assert f"group, as its effect cannot be told from that of {name}" in design_warnings(found)[0]


def test_groups_that_share_a_scanner_keep_their_contrast(tmp_path):
    data, design = np.random.default_rng(0).normal(size=8), made(group="aaabbbcc", site="11111122")
    assert list(design["between"].contrasts()) == ["group_a_gt_b", "group_b_gt_a"]
    write_design(tmp_path, design["between"])
    cells = np.repeat(np.eye(3), [3, 3, 2], axis=0)
    found = t_from_files(tmp_path, "group_a_gt_b", dict(zip(SUBJECTS, data, strict=True)))
    assert found == pytest.approx(t_value(cells, np.array([1, -1, 0]), data))


def test_a_scanner_cannot_pass_for_a_groups_change():
    within = made(visits(1, 2), group=np.repeat(GROUPS, 2), scanner=np.repeat(ILL, 2))["within"]
    assert list(within.contrasts()) == ["session_1_gt_2", "session_2_gt_1"]


def test_a_protocol_cannot_pass_for_a_group_or_for_time():
    mixed = made(protocols="aaaabbbb", group=GROUPS)["between"]
    assert mixed.names == ["intercept", "batch=b", "group=patient"]
    confounded = made(protocols=GROUPS, group=GROUPS)["between"]
    assert not confounded.contrasts()
    assert "that of batch" in confounded.unused["group"]
    assert not made(visits(1, 2), protocols="ab" * 8)["within"].contrasts()


def test_densities_on_scales_that_no_anatomy_gives_are_not_compared():
    assert unlike_scales({}) is unlike_scales({"a": 0.8, "b": 1.3}) is None
    assert "3-fold" in unlike_scales({"a": 0.5, "b": 1.0, "c": 1.5})


def test_densities_on_different_scales_are_warned_of():
    assert scale_warnings(dict.fromkeys(SUBJECTS, 1.0)) == []
    assert "from 0.7 to 1 times" in scale_warnings({"a": 0.7, "b": 1.0})[0]


def test_any_text_makes_a_file_name_of_its_own(tmp_path):
    levels = ["../1 2", "../1-2", "é" * 200, "é" * 201]
    design = made(chosen=["kind"], kind=levels * 2)["between"]
    write_design(tmp_path, design)
    assert len(list((tmp_path / "contrasts").iterdir())) == len(design.contrasts()) == 12


@given(seeds)
def test_every_design_has_full_rank_and_something_left_to_test_against(seed):
    rng = np.random.default_rng(seed)
    scans = [scan for scan in visits(1, 2, 3) if rng.random() < rng.uniform(0.3, 1)]
    owners = [int(scan[4]) for scan in scans]
    columns = {f"c{n}": rng.choice([*"abc"][: 2 + n % 2], 8)[owners] for n in range(4)}
    columns |= {f"x{n}": rng.integers(0, 3, len(scans)) for n in range(3)}
    chosen = list(rng.permutation([*columns, "session"])[: rng.integers(0, 8)])
    protocols = rng.choice([*"pq"], len(scans))
    for design in made(scans, chosen, protocols, **columns).values():
        matrix = design.matrix()
        assert np.linalg.matrix_rank(matrix) == matrix.shape[1] == len(design.names)
        assert len(matrix) > matrix.shape[1] or not design.terms
