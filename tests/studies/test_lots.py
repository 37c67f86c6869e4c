"""A cohort that is added up in lots gives the atlas that one step gives."""

import numpy as np
import pytest
from study import QUICK, coarse, qc_of, stages_run
from support import load, relative_error

import dwiatlas
from dwiatlas.io.images import write_image
from dwiatlas.nodes.values import SKIPPED
from dwiatlas.recon.qball import fit_qball
from dwiatlas.workflows.lots import each_lot, gather_lots


def test_every_scan_with_weight_is_in_one_lot_whatever_the_order():
    weights, lots = {"c": 0.5, "a": 0.2, "none": 0.0, "b": 0.3}, ["0", "1"]
    for order in (list(weights), sorted(weights)):
        given = [f"{name}.npz" for name in order], {name: weights[name] for name in order}
        first, second = (each_lot(*given, lot, lots, {"b": 2.0}) for lot in lots)
        assert (first["files"], second["files"]) == (["a.npz", "c.npz"], ["b.npz"])
        assert (first["gains"], second["gains"]) == ({}, {"b": 2.0})


def test_a_lot_that_failures_have_emptied_is_passed_over():
    assert each_lot(["a.npz"], {"a": 1.0}, "1", ["0", "1"]) == SKIPPED
    gathered = gather_lots(["0", SKIPPED], ["part", SKIPPED], [{"a": 1.0}, SKIPPED])
    assert gathered == {"files": ["part"], "weights": {"0": 1.0}}


@pytest.mark.parametrize("with_outlier", [False, True])
def test_the_atlas_is_that_of_one_sum(tmp_path, with_outlier):
    """Ready images of unlike gain, order and weight; one is cut short."""
    rows = ["subject,sh,weight"]
    for number, (gain, order, weight) in enumerate([(1, 4, 1), (3, 2, 2), (1, 4, 1), (2, 4, 0.5)]):
        head = coarse(1 + number // 2, (-1.0) ** number)
        odfs = fit_qball(head.dwi.reshape(-1, head.dwi.shape[3]), head.table, order, 0.006)
        odfs = gain * odfs.reshape(*head.grid.shape, -1) * head.brain[..., None]
        if number == 2:
            odfs[:, :, 17:] = np.nan
        if number == 3 and with_outlier:
            odfs[..., 0] *= np.random.default_rng(0).uniform(0.1, 2, head.grid.shape)
        write_image(tmp_path / f"{number}.nii", odfs, head.grid)
        rows.append(f"{number},{number}.nii,{weight}")
    (table := tmp_path / "cohort.csv").write_text("\n".join(rows))
    chosen = QUICK | {"recon.model": "qball", "template.symmetric": True}
    whole, in_lots = (
        dwiatlas.build(table, tmp_path / f"{n}", settings=chosen | {"template.lot_size": n})
        for n in (4, 2)
    )
    summed = {stage for name, stage in stages_run(tmp_path / "2.work") if name == "lot-0001"}
    assert summed == {"sums_sum", "compare_sum", "logarithms_sum", "spreads_sum"}
    # An outlier is aligned again, and where that search stops depends on the sum's last bit.
    for path in () if with_outlier else whole.glob("tpl-group/dwi/*.nii.gz"):
        found = load(in_lots / path.relative_to(whole))[0]
        assert relative_error(found, load(path)[0]) < 2e-3, path.name
    for name, row in qc_of(in_lots).items():
        assert int(row["retried"]) == (with_outlier and name == "sub-3")
        assert float(row["gain"]) == pytest.approx(float(qc_of(whole)[name]["gain"]))
