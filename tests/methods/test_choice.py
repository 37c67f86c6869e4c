"""Matching a cohort's gradient tables to a method."""

import time
from unittest.mock import patch

import numpy as np
import pytest
from support import DSI, TABLE, centred_grid

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.io.gradients import write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.prepare import gradient_cache
from dwiatlas.prepare.checks import problems_of, settings_for_cohort
from dwiatlas.sphere.qspace import GradientTable

ONE_SHELL = GradientTable.of_shells({2000: len(DSI.bvals) - 1})


def scan_with(table, folder, subject):
    data = np.ones((6, 6, 6, len(table.bvals)))
    image = write_image(folder / f"{subject}.nii", data, centred_grid((6, 6, 6), 2.0))
    return Scan(subject=subject, image=image, grad=write_mrtrix(folder / f"{subject}.b", table))


def test_an_edited_table_is_judged_anew(tmp_path):
    scans = [scan_with(DSI, tmp_path, "a")]
    assert (settings_for_cohort(Settings(), scans).method, problems_of(scans, "dsi")) == (
        "dsi",
        [None],
    )
    write_mrtrix(scans[0].grad, ONE_SHELL)
    assert settings_for_cohort(Settings(), scans).method == "sh"
    assert "the method dsi cannot take" in problems_of(scans, "dsi")[0]


def test_a_table_is_read_once_until_it_is_edited(tmp_path):
    scans = [scan_with(DSI, tmp_path, "a")]
    time.sleep(2.1)  # Newer files are never remembered.
    with patch.object(
        gradient_cache, "read_gradients", wraps=gradient_cache.read_gradients
    ) as reader:
        assert (problems_of(scans), settings_for_cohort(Settings(), scans).method) == (
            [None],
            "dsi",
        )
        assert reader.call_count == 1
    write_mrtrix(scans[0].grad, ONE_SHELL)
    time.sleep(2.1)
    assert settings_for_cohort(Settings(), scans).method == "sh"
    scans[0].grad.unlink()
    assert "cannot be read" in problems_of(scans)[0]


def test_each_problem_stays_with_its_scan(tmp_path):
    scans = [scan_with(t, tmp_path, name) for t, name in ((TABLE, "a"), (DSI, "b"), (TABLE, "c"))]
    scans[0].grad.write_text("")
    broken, unsuited, sound = problems_of(scans, "sh")
    assert broken == f"{scans[0].grad}: it is empty"
    assert unsuited.startswith(f"{scans[1].image}: the data are on a Cartesian")
    assert sound is None
    with pytest.raises(InputError, match="use --method dsi"):
        settings_for_cohort(Settings(method="sh"), scans[1:])
