"""Under each preset, a public stage alone does what the graphs and the commands do."""

from pathlib import Path

import numpy as np
import pytest
from embedding import run_embedded
from study import bytes_of, coarse, in_anatomy, mean_distance, write_bids
from support import DSI, TABLE, load, numpy_jacobians, relative_error

import dwiatlas
from dwiatlas import interfaces
from dwiatlas.configs.loading import preset_names
from dwiatlas.interfaces.registration import registration_for
from dwiatlas.io.images import write_image
from dwiatlas.workflows import init_atlas_wf, init_pair_wf, load_settings, read_cohort

PRESETS = pytest.mark.parametrize("preset", preset_names())


def shortened(preset):
    """Fewer iterations and rounds. What makes the preset what it is stays."""
    own = load_settings(preset=preset)
    values = {"affine.rounds": 1, "affine.search": False, "fbf.directions": 40}
    for section in ("demons", "energy", "shooting", "dsi"):
        values |= {f"{section}.levels": [2], f"{section}.iterations": [6]}
    return values | {"template.rounds": min(own.template.rounds, 1), "outputs.native": True}


def study_of(preset, folder):
    """The truths, the scans, the settings and the class that registers."""
    settings = load_settings(preset=preset, overrides=shortened(preset))
    table = DSI if settings.method == "dsi" else TABLE
    truths = {"sub-01": coarse(1, table=table), "sub-02": coarse(1, -1.0, table=table)}
    scans = read_cohort(write_bids(folder / "bids", truths))
    return truths, scans, settings, registration_for(settings.method.replace("auto", "sh"))


def alone(stage, folder, **inputs):
    (folder := folder / stage.__name__).mkdir(exist_ok=True)
    return stage(**inputs).run(cwd=folder).outputs


def volume_changes(warp):
    return np.linalg.det(numpy_jacobians(*load(warp)))


@PRESETS
def test_a_pair_is_the_same_by_the_stage_the_command_and_the_graph(preset, tmp_path):
    _, (moving, fixed), settings, registration = study_of(preset, tmp_path)
    files = {"moving_file": moving.image, "fixed_file": fixed.image, "settings": settings}
    found = alone(registration, tmp_path, **files)
    out = dwiatlas.register(
        *list(files.values())[:2], tmp_path / "out", preset=preset, settings=shortened(preset)
    )
    graph = init_pair_wf(moving=moving, fixed=fixed, settings=settings)
    graph.base_dir = tmp_path
    listed = next(node for node in graph.run() if node.name == "files").result.outputs.files

    expected = {path.name: bytes_of(path) for path in Path(found.forward_warp).parent.iterdir()}
    assert {Path(file).name: bytes_of(file) for file in listed} == expected
    assert {path.name: bytes_of(path) for path in out.glob("[!.]*")} == expected

    affine = alone(interfaces.AffineRegistration, tmp_path, **files).affine_file
    scale, changes = np.linalg.det(np.loadtxt(affine)), volume_changes(found.forward_warp)
    assert (abs(scale - 1) < 1e-6) == (preset == "rigid")
    assert (np.abs(changes - scale).max() < 1e-3) == (preset in ("rigid", "affine"))
    alone(registration, tmp_path, initial_affine=affine, **files)
    assert bytes_of(found.forward_warp) == expected["warp.nii.gz"]


@pytest.mark.parametrize("preset", ["rigid", "affine", "default"])
def test_so_is_a_pair_of_scalars(preset, tmp_path):
    moving, fixed = (
        write_image(tmp_path / f"{n}.nii", scan.dwi[..., 0] * scan.brain, scan.grid)
        for n, scan in enumerate([coarse(1), coarse(1, -1.0)])
    )
    files = {"moving_file": moving, "fixed_file": fixed, "settings": load_settings(preset=preset)}
    warp = alone(interfaces.ScalarRegistration, tmp_path, **files).forward_warp
    out = dwiatlas.register(moving, fixed, tmp_path / "out", image_type="scalar", preset=preset)
    assert bytes_of(out / "warp.nii.gz") == bytes_of(warp)
    scale = np.linalg.det(
        np.loadtxt(alone(interfaces.AffineRegistration, tmp_path, **files).affine_file)
    )
    assert (abs(scale - 1) < 1e-6) == (preset == "rigid")
    assert (np.abs(volume_changes(warp) - scale).max() < 1e-3) == (preset != "default")


@PRESETS
def test_each_stage_alone_gives_what_it_gives_in_the_atlas(preset, tmp_path):
    truths, scans, settings, registration = study_of(preset, tmp_path)

    def built(name, **stages):
        graph = init_atlas_wf(
            scans=scans, settings=settings, stages=stages, out_dir=tmp_path / name
        )
        return dwiatlas.Atlas(run_embedded(graph, tmp_path / f"{name}.work")["out_dir"])

    atlas = built("atlas")
    scan, series = atlas.scans[0], {"in_file": scans[0].image, "settings": settings}
    mask = alone(interfaces.BrainMask, tmp_path, **series).mask_file
    np.testing.assert_array_equal(load(mask)[0], load(scan.mask)[0])
    if settings.method not in ("fbf", "dsi"):
        responses = [scan.responses[name] for name in ("wm", "csf") if name in scan.responses]
        fitted = alone(interfaces.ReconstructSH, tmp_path, response_files=responses, **series)
        native = next(scan.mask.parent.glob("sub-01_model-*_dwimap.nii.gz"))
        # The atlas's responses are stored with ten digits.
        assert relative_error(load(fitted.sh_file)[0], load(native)[0]) < 1e-4
        moved = alone(
            interfaces.WarpImage, tmp_path,
            image=native, warp=scan.forward_warp, image_type="sh", settings=settings,
        )  # fmt: skip
        assert relative_error(load(moved.out_file)[0], load(scan.warped)[0]) < 1e-3
    warped = [each.warped for each in atlas.scans]
    mean = alone(interfaces.AverageImages, tmp_path, in_files=warped, settings=settings).out_file
    covered = load(atlas.maps["coverage"])[0] == 1
    assert relative_error(load(mean)[0][covered], load(atlas.template)[0][covered]) < 1e-6

    # As replacements they get NIfTI, which has no place for the tissue maps that also guide them.
    again = built("again", affine=interfaces.AffineRegistration(), register=registration())
    ours, theirs = (
        mean_distance(*(in_anatomy(each.folder, *pair) for pair in truths.items()))
        for each in (atlas, again)
    )
    assert theirs < 1.15 * ours
    # Nor for the b=0 image that the Hellinger metric aligns. Order 0 stands in, and does better.
    assert theirs > 0.85 * ours or settings.affine.metric == "hellinger"
    changes = volume_changes(again.scans[0].forward_warp)
    assert (np.abs(changes - 1).max() < 1e-3) == (preset == "rigid")
    assert (np.ptp(changes) < 1e-3) == (preset in ("rigid", "affine"))
