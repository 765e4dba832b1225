"""The recipes, the descriptor and the examples. containers/checks builds and runs the images."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import find
from spython.main.parse.parsers import SingularityParser

import qmrifit
from qmrifit.cli.arguments import build_parser
from qmrifit.simulate import Scanner

ROOT = Path(__file__).resolve().parents[1]
DESCRIPTOR = ROOT / "containers" / "boutiques.json"
SCRIPTS = Path(sys.executable).parent


def output(*words, **keywords):
    done = subprocess.run(words, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_descriptor_is_current_and_valid():
    generated = output(sys.executable, ROOT / "containers" / "make_descriptor.py")
    assert DESCRIPTOR.read_text() == generated, "Run containers/make_descriptor.py again."
    assert "OK" in output(SCRIPTS / "bosh", "validate", DESCRIPTOR)


def test_the_descriptor_makes_a_command_that_parses(tmp_path):
    given = {"bids_dir": "/data", "out_dir": "maps", "analysis_level": "participant", "nprocs": 2}
    given |= {"participant_label": ["01", "02"], "set": ["A.b=[1,2]", "A.c=3"], "register": True}
    (tmp_path / "given.json").write_text(json.dumps(given))
    printed = output(SCRIPTS / "bosh", "exec", "simulate", DESCRIPTOR, "-i", tmp_path / "given.json")
    parsed = vars(build_parser().parse_args(shlex.split(printed.partition("qmrifit ")[2])))
    assert {key: value for key, value in parsed.items() if value is not None} == given


def test_the_definition_copies_what_the_dockerfile_does():
    (recipe,) = SingularityParser(str(ROOT / "Singularity.def")).recipe.values()
    dockerfile = (ROOT / "Dockerfile").read_text()
    copied = {name for line in re.findall(r"COPY (.*) /source", dockerfile) for name in line.split()}
    assert {line.split()[0] for line in recipe.files} == copied
    assert set(re.findall(r"!(.*)", (ROOT / ".dockerignore").read_text())) == copied
    assert all((ROOT / name).exists() for name in copied)
    assert f"ARG BASE_IMAGE={recipe.fromHeader}\n" in dockerfile
    assert recipe.cmd.endswith('qmrifit "$@"') and recipe.test and recipe.comments


@pytest.mark.parametrize(
    "name",
    [
        *("Dockerfile", "Singularity.def", "CITATION.cff", "docs/containers.md"),
        *("examples/docker.sh", "examples/kubernetes_job.yaml"),
    ],
)
def test_the_version_is_the_packages(name):
    versions = re.findall(
        r"(?:VERSION=|\.version |^version: |qmrifit:)(\d[\d.]*\d)", (ROOT / name).read_text(), re.M
    )
    assert set(versions) == {qmrifit.__version__}


def test_the_python_example(small, raw, out):
    small.vfa()
    assert "T1 in s: [0.9 1.4]" in output(sys.executable, ROOT / "examples" / "python_api.py", raw, out)
    assert find(out, "T1map").exists()


def test_a_kubernetes_pod_fits_the_participant_of_its_index(raw):
    for label in ("01", "02"):
        Scanner(raw, label, shape=(12, 14, 12)).vfa()
    job = yaml.safe_load((ROOT / "examples" / "kubernetes_job.yaml").read_text())
    (container,) = job["spec"]["template"]["spec"]["containers"]
    variables = {"JOB_COMPLETION_INDEX": "1", "PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"}
    output(*container["command"], *container["args"], cwd=raw, env=os.environ | variables)
    assert find(raw / "derivatives" / "qmrifit", "T1map").name == "sub-02_T1map.nii.gz"
