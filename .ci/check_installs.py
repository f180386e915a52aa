"""Install from a wheel and from a git URL, and solve and export a job outside the checkout."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    settings = {
        name: value for name, value in os.environ.items() if name not in ("JCC_HOME", "PYTHONPATH")
    }
    return subprocess.check_output([*map(str, command)], cwd=cwd, env=settings, text=True)


with tempfile.TemporaryDirectory() as scratch:
    run(sys.executable, "-m", "build", "--outdir", scratch, ROOT, cwd=scratch)
    run(sys.executable, "-m", "venv", "venv", cwd=scratch)
    pip, jcc = (Path(scratch, "venv", "bin", name) for name in ("pip", "jcc"))
    for source in (*Path(scratch).glob("*.whl"), f"git+{ROOT.as_uri()}"):
        run(
            pip,
            "install",
            "--quiet",
            "--no-compile",
            "-c",
            ROOT / "constraints.txt",
            source,
            cwd=scratch,
        )
        folder = tempfile.mkdtemp(dir=scratch)
        run(jcc, "init", "slit", cwd=folder)
        summary = json.loads(run(jcc, "solve", "slit.toml", "--json", cwd=folder))
        assert summary["simulated"]["safety_low"] >= 0.6, summary
        assert summary["mlflow_run_id"], summary
        exported = json.loads(run(jcc, "export", summary["run"], "slit.c", "--json", cwd=folder))
        assert exported["simulated"]["safety_low"] >= 0.6, exported
        print(f"Solved the slit world after installing {source}")
        run(pip, "uninstall", "--quiet", "--yes", "jcc-dist", cwd=scratch)
