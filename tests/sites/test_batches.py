"""Which scans are one batch, and what is said of the batches."""

import numpy as np
import pytest

from dwiatlas.cohort.identifying import shareable
from dwiatlas.cohort.scanners import scanner_of
from dwiatlas.configs.settings import Settings
from dwiatlas.metrics.batches import batches_of, origins_of
from dwiatlas.report.batches import Batches

USUAL = "2 x 2 x 2 mm voxels and 64 directions at b=1000, echo time 80 ms"
SIDECAR = {"InstitutionName": "Ulm", "Manufacturer": "SIEMENS", "DeviceSerialNumber": "167001"}
SIDECAR |= {"ManufacturersModelName": "Prisma_fit", "InstitutionAddress": "Eselsberg 45"}


def batches(*scans):
    """Each scan is its sidecar, its protocol and its covariates."""
    rows = [
        {"scan": str(n), "scanner": scanner_of(sidecar), "protocol": protocol}
        for n, (sidecar, protocol, _) in enumerate(scans)
    ]
    return list(batches_of(origins_of(rows, {str(n): s[2] for n, s in enumerate(scans)})).values())


@pytest.mark.parametrize(
    ("changes", "old", "new", "count"),
    [
        ({"SoftwareVersions": "XA30", "Manufacturer": "Siemens Healthineers"}, "", "", 1),
        ({"InstitutionName": "Uniklinik Ulm", "DeviceSerialNumber": 167001}, "", "", 1),
        ({"DeviceSerialNumber": "anonymized", "InstitutionName": "ULM, Eselsberg 45"}, "", "", 1),
        (dict.fromkeys(SIDECAR, ""), "", "", 1),
        ({}, "64 dir", "61 dir", 1),
        ({}, "2 x 2 x 2", "1.88 x 1.88 x 2", 1),
        ({}, "80 ms", "83 ms", 1),
        ({"DeviceSerialNumber": "167002"}, "", "", 2),
        ({"DeviceSerialNumber": "", "InstitutionName": "Bonn"}, "", "", 2),
        ({"ManufacturersModelName": "Skyra"}, "", "", 2),
        ({}, "64 dir", "30 dir", 2),
        ({}, "2 x 2 x 2", "2.5 x 2.5 x 2.5", 2),
        ({}, "b=1000", "b=2000", 2),
        ({}, "80 ms", "95 ms", 2),
    ],
)
def test_only_a_real_difference_makes_a_batch(changes, old, new, count):
    found = batches(*[(SIDECAR, USUAL, {})] * 2, (SIDECAR | changes, USUAL.replace(old, new), {}))
    assert len(set(found)) == count
    assert not any(secret in name for name in found for secret in ("1670", "Eselsberg"))


def test_a_column_prevails_over_the_sidecars_but_not_over_the_protocol():
    other, coarser = SIDECAR | {"DeviceSerialNumber": "9"}, USUAL.replace("2 x 2 x 2", "3 x 3 x 3")
    scans = [(SIDECAR, USUAL, "A"), (other, USUAL, "A"), (other, USUAL, "B"), (other, coarser, "B")]
    found = batches(*((sidecar, text, {"Site": site}) for sidecar, text, site in scans))
    assert found == ["A", "A", f"B, {USUAL}", f"B, {coarser}"]


def test_a_column_of_serial_numbers_keeps_only_their_difference():
    given = {f"sub-{n}": {"scanner_serial": text} for n, text in enumerate(["167001", "45012"] * 2)}
    copied = shareable(given, Settings())[0]
    tags = [row["scanner_serial"] for row in copied.values()]
    assert tags[0] == tags[2] != tags[1]
    assert set(map(len, tags)) == {4}
    assert shareable(copied, Settings())[0] == copied


def study(ill, second, **factors):
    """Each factor is a column's ratio in patients, and that at the second site."""
    rng, rows = np.random.default_rng(0), []
    for n, (is_ill, is_second) in enumerate(zip(ill, second, strict=True)):
        rows.append({"scan": f"sub-{n}", "batch": "AB"[int(is_second)]})
        for column in ("white_fa", "white_md", "snr", "motion_mm"):
            by_group, by_site = factors.get(column, (1, 1))
            rows[-1][column] = rng.lognormal(0, 0.02) * by_group**is_ill * by_site**is_second
    groups = {f"sub-{n}": {"group": "patient" if own else "control"} for n, own in enumerate(ill)}
    return Batches.of(rows, groups)


SECOND = np.arange(200) >= 100
ILL = (np.arange(200) % 4 == 0) != SECOND


def test_a_batchs_effect_is_told_from_the_groups():
    found = study(ILL, SECOND, white_fa=(0.8, 1), white_md=(1.2, 1.1), snr=(1, 0.5))
    assert found.warnings == []
    assert found.batches[1].groups == {"control": 25, "patient": 75}
    assert found.batches[1].effects["FA"][0] == pytest.approx(0, abs=0.4)
    assert found.batches[1].effects["MD"] == pytest.approx((4.9, 2.4), abs=0.4)


def test_a_group_of_another_quality_or_of_its_own_batch_is_named():
    (snr, motion) = study(ILL, SECOND, snr=(0.5, 1), motion_mm=(1.5, 1)).warnings
    assert "patient has 0.5 times the SNR of control" in snr
    assert "1.5 times the motion" in motion
    (apart,) = study(SECOND, SECOND, snr=(0.5, 1)).warnings
    assert "No batch holds control or patient" in apart
