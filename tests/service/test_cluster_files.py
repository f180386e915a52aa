"""The files in cluster/, as far as they can be checked without the systems that read them."""

import subprocess
from importlib.metadata import version
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
CLUSTER = ROOT / "cluster"


def test_the_launcher_file_meets_rays_schema():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((CLUSTER / "launcher.yaml").read_text()))
    validate_config(config)
    assert config["max_workers"] == len(config["provider"]["worker_ips"])


def test_the_manifest_has_our_versions_and_one_volume_for_all_pods():
    claim, cluster = yaml.safe_load_all((CLUSTER / "kuberay.yaml").read_text())
    spec = cluster["spec"]
    assert f"ray=={spec['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert spec["authOptions"] == {"mode": "token"}
    for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"]):
        pod = group["template"]["spec"]
        assert pod["containers"][0]["image"].endswith(f":{version('jcc-dist')}")
        assert pod["containers"][0]["volumeMounts"] == [{"name": "runs", "mountPath": "/runs"}]
        assert pod["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert "NUMBA_CACHE_DIR=/runs/" in (CLUSTER / "Dockerfile").read_text()  # outlasts a pod
    (owner,) = spec["headGroupSpec"]["template"]["spec"]["initContainers"]
    user = owner["command"][1].partition(":")[0]
    assert f"USER {user}\n" in (CLUSTER / "Dockerfile").read_text()


def test_the_image_copies_files_that_exist():
    lines = [line.split() for line in (CLUSTER / "Dockerfile").read_text().splitlines()]
    sources = [source for line in lines if line[:1] == ["COPY"] for source in line[1:-1]]
    assert sources and all((ROOT / source).exists() for source in sources)


def test_the_slurm_script_parses():
    subprocess.run(["bash", "-n", CLUSTER / "slurm.sh"], check=True)
