import json
import shutil
import signal

import numpy as np
import pytest

from sfabc_jax._cli import main
from sfabc_jax._studies.folder import FORMAT_VERSION, Folder
from tests.helpers.commands import ROOT, Commands, finished, read, stamps, wait_for_chunks

SWEEP = "sweep --problems g24 --vary cp=1,10,100 --runs 130 --max-evaluations 300 --quiet"
REPRODUCE = (
    "reproduce --problems g06 g08 g24 --methods sfabc --runs 3 --max-evaluations 300 --quiet"
)
FIXTURES = {
    "reproduce": "--problems g24 --methods sfabc --runs 2 --max-evaluations 300",
    "sweep": "--problems g24 --vary cp=1,10 --runs 2 --max-evaluations 300",
}


@pytest.mark.parametrize("line", [SWEEP, REPRODUCE], ids=["sweep", "reproduce"])
def test_a_killed_job_ends_with_the_results_of_an_unbroken_one(
    line, tmp_path, tmp_path_factory, capsys
):
    commands, whole, broken = Commands(tmp_path_factory), tmp_path / "whole", tmp_path / "broken"
    assert commands.run(*line.split(), "--out", whole).returncode == 0
    words = [*line.split(), "--out", str(broken)]

    with commands.start(*words, hang_after=1) as process:
        wait_for_chunks(process, broken, 1)
        assert main(words) == 2
        assert "another process is writing" in capsys.readouterr().err
        process.send_signal(signal.SIGKILL)
        assert finished(process).returncode == -signal.SIGKILL
    with commands.start(*words, hang_after=1) as process:
        wait_for_chunks(process, broken, 2)
        process.send_signal(signal.SIGINT)
        ended = finished(process)
    assert ended.returncode == 130
    assert ended.stderr.strip() == "sfabc: interrupted. Run the same command to carry on."
    assert not (broken / "runs.csv").exists()

    kept = stamps(broken, "chunks/*.npz")
    assert commands.run(*words).returncode == 0
    assert len(kept) == 2 and kept.items() < stamps(broken, "chunks/*.npz").items()
    written = [path for path in whole.rglob("*.*") if path.suffix != ".npz"]
    assert whole / "report.html" in written
    for path in written:
        assert path.read_bytes() == (broken / path.relative_to(whole)).read_bytes(), path


def copy_of_fixture(command, tmp_path):
    out = shutil.copytree(ROOT / f"tests/fixtures/study-v1-{command}", tmp_path / "out")
    return out, [command, *FIXTURES[command].split(), "--quiet", "--out", str(out)]


@pytest.mark.parametrize("command", FIXTURES)
def test_a_folder_of_format_1_opens(command, tmp_path):
    out, words = copy_of_fixture(command, tmp_path)
    before = stamps(out)
    assert main(words) == 0
    assert before.items() < stamps(out).items()
    with np.load(out / "chunks/000000.npz") as chunk:
        np.testing.assert_array_equal(read(out / "runs.csv")["f"], chunk["f"])

    (out / "runs.csv").write_text("edited")
    (out / "report.html").unlink()
    assert main(words) == 0
    assert (out / "runs.csv").read_text() == "edited" and (out / "report.html").exists()


@pytest.mark.parametrize(
    ("edit", "extra", "cause"),
    [
        (json.dumps, ["--seed", "1"], "seed is 0 there and 1 here"),
        (json.dumps, ["--problems", "g06"], 'problems is ["g24"] there and ["g24", "g06"] here'),
        (lambda m: json.dumps(m | {"command": "sweep"}), [], "holds the results of `sweep`"),
        (lambda m: json.dumps(m | {"format_version": FORMAT_VERSION + 1}), [], "upgrade sfabc-jax"),
        (lambda m: json.dumps(m)[:50], [], "is damaged"),
        (lambda m: '{"name": "a web app"}', [], "is not a study's"),
        (lambda m: "[]", [], "is not a study's"),
    ],
)
def test_another_study_is_refused(tmp_path, capsys, edit, extra, cause):
    out, words = copy_of_fixture("reproduce", tmp_path)
    manifest = out / "manifest.json"
    manifest.write_text(edit(json.loads(manifest.read_text())))
    before = stamps(out, "**/[!.]*")
    assert main(words + extra) == 2
    assert cause in capsys.readouterr().err
    assert stamps(out, "**/[!.]*") == before


def test_a_foreign_folder_is_left_as_it_was(tmp_path, capsys):
    (tmp_path / "runs.csv").write_text("mine")
    for out, cause in [(tmp_path, "holds runs.csv"), (tmp_path / "runs.csv", "is a file")]:
        assert main([*REPRODUCE.split(), "--out", str(out)]) == 2
        assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_kill_during_the_first_write_leaves_a_usable_folder(tmp_path):
    for name in (".sfabc.lock", ".manifest.json.0a1b2c3d.tmp"):
        (tmp_path / name).touch()
    folder = Folder(tmp_path)
    folder.open({"command": "sweep"})
    folder.close()
    assert json.loads((tmp_path / "manifest.json").read_text()) == {"command": "sweep"}
