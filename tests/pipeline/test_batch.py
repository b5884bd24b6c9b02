import csv
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster

import clearstack as cs
from tests.support.images import gaussian, observed

PSF = gaussian((1.2, 1.6, 1.6))
IMAGE = observed((8, 24, 24), PSF)[0]


@pytest.fixture
def batch(tmp_path):
    """Runs three files, of which the middle one is broken."""
    for name in ("a é.tif", "c.ome.tif"):
        cs.write(tmp_path / "in" / name, cs.Stack(IMAGE, "ZYX", channel_names=("=cmd|<é>&",)))
    (tmp_path / "in" / "b.tif").write_bytes(b"II*\0broken")
    recipe = cs.Recipe(method=cs.RLTV(iterations=3, tv=0), psf=cs.write(tmp_path / "psf.tif", cs.Stack(PSF, "ZYX")))

    def run(changes=(), folder="out", **options):
        return [
            item.status
            for item in cs.run_batch([tmp_path / "in"], tmp_path / folder, recipe.replace(**dict(changes)), **options)
        ]

    return run


def test_one_bad_file_does_not_stop_the_rest_and_the_summary_is_text(batch, tmp_path):
    assert batch() == ["done", "failed", "done"]
    with (tmp_path / "out" / "clearstack-summary.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert (
        rows[0]["channels"] == "'=cmd|<é>&"
        and rows[0]["input"].endswith("a é.tif")
        and "iterations=3" in rows[0]["settings"]
    )
    assert float(rows[2]["flux_ratio"]) == pytest.approx(1, abs=0.05) and "damaged" in rows[1]["message"]
    assert cs.read(rows[2]["output"]).data.shape == IMAGE.shape


def test_an_interrupted_batch_resumes(batch, tmp_path):
    cancel = threading.Event()
    assert batch(cancel=cancel, on_items=lambda items: items[0].status == "done" and cancel.set()) == [
        "done",
        "failed",
        "pending",
    ]
    assert batch() == ["skipped", "failed", "done"]


def test_a_result_of_other_settings_never_passes_for_done(batch):
    batch()
    assert batch({"method": cs.Wiener()}) == ["failed"] * 3
    assert batch({"method": cs.Wiener()}, overwrite=True) == ["done", "failed", "done"]


def test_results_beside_their_inputs_are_not_taken_for_inputs(batch):
    batch(folder="in")
    assert batch(folder="in") == ["skipped", "failed", "skipped"]


def test_files_of_one_name_get_results_of_their_own(tmp_path):
    paths = [cs.write(tmp_path / folder / "cell.tif", cs.Stack(IMAGE, "ZYX")) for folder in "ab"]
    assert (
        len(
            {
                item.output
                for item in cs.run_batch(paths, tmp_path / "out", cs.Recipe(method=cs.Warp()))
                if item.status == "done"
            }
        )
        == 2
    )


def test_a_cluster_gives_the_local_result_also_when_a_worker_is_killed(batch):
    stack, recipe = (
        cs.Stack(np.stack([observed((8, 120, 120), PSF, seed=seed)[0] for seed in range(2)]), "TZYX"),
        cs.Recipe(),
    )
    options = {"psf": PSF, "memory": 2.5e6, "device": "cpu"}
    local = cs.run(stack, recipe, **options)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        np.testing.assert_allclose(
            cs.run(stack, recipe, scheduler=cluster.scheduler_address, **options).image, local.image, rtol=1e-4
        )
        assert batch(scheduler=cluster.scheduler_address) == ["done", "failed", "done"]
        victim = next(iter(cluster.workers.values())).process.process
        survived = cs.run(
            stack, recipe, scheduler=client, on_update=lambda update: update.part == 1 and victim.kill(), **options
        )
        assert not victim.is_alive()
    np.testing.assert_allclose(survived.image, local.image, rtol=1e-4)
