import os

os.environ["NO_ET"] = "1"

import pytest
from filelock import FileLock
from hypothesis import settings
from support import write_cohort

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

QUICK_FILES = (
    "io/test_*.py",
    "conventions/test_formats.py",
    "conventions/test_mrtrix_files.py",
    "promises/test_stored.py",
    "numerics/test_fields.py",
    "numerics/test_fixels.py",
    "numerics/test_gradients_of_costs.py",
    "numerics/test_metrics.py",
    "numerics/test_recon.py",
    "numerics/test_sphere.py",
    "numerics/test_template.py",
    "sites/test_batches.py",
    "sites/test_model.py",
    "commands/test_arguments.py",
    "commands/test_build.py",
)
"""The files of `pytest -m quick`, which must take under two minutes on two cores."""


OF_ENGINES = (
    "graphs/test_*.py",
    "regions/test_resuming.py",
    *(f"studies/test_{name}.py" for name in ("allocation", "cache", "clusters", "faults", "slurm")),
    *(f"studies/test_{name}.py" for name in ("participant_level", "rebuilding", "upgrade")),
    "commands/test_command_line.py",
)
"""The files that are about how a run is carried out, and so keep the default engine."""


@pytest.fixture(scope="module", autouse=True)
def in_one_process(request):
    """Elsewhere a run starts no workers, since they take longer to start than a tiny study."""
    from dwiatlas.engines.options import Engine

    def linear(name, plugin, *others, chosen=Engine.chosen):
        return chosen(name, plugin or (None if name else "Linear"), *others)

    with pytest.MonkeyPatch.context() as patch:
        if not any(map(request.path.match, OF_ENGINES)):
            patch.setattr(Engine, "chosen", linear)
        yield


def pytest_itemcollected(item):
    if any(item.path.match(pattern) for pattern in QUICK_FILES):
        item.add_marker("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"nothing may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """A BIDS folder of three subjects, the last with two sessions, and each scan's truth."""
    root = tmp_path_factory.mktemp("cohort")
    return root, write_cohort(root)


@pytest.fixture(scope="session")
def atlas(cohort, tmp_path_factory):
    """Tests must not change it. The workers of one run share it."""
    import dwiatlas

    folder = tmp_path_factory.getbasetemp()
    out = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "atlas"
    wanted = {"outputs.native": True, "outputs.unoriented": True}
    wanted["outputs.export"] = ["dipy", "mif", "templateflow"]
    with FileLock(out.with_name("building")):
        return out if out.exists() else dwiatlas.build(cohort[0], out, settings=wanted, nprocs=2)
