import gzip

import numpy as np
import pandas as pd
import pytest

from sfabc_jax import stats

RIGHT = pd.DataFrame(
    {
        "problem": ["Brücke", "007"],
        "options": ["sn=10, mr=0.5", np.nan],
        "budget": [12500, np.nan],
        "run": [0, 1],
        "f": [-30665.538671783317, 1.5e-9],
        "violation": [0.0, np.inf],
        "feasible": [True, False],
    }
)
COMMAS = RIGHT.to_csv(index=False, na_rep="nan", lineterminator="\n")
SEMICOLONS = RIGHT.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
FORMS = {
    "plain": COMMAS.encode(),
    "windows": SEMICOLONS.replace("\n", "\r\n").encode("cp1252"),
    "old mac": COMMAS.replace("\n", "\r").encode(),
    "unicode text": RIGHT.to_csv(index=False, sep="\t").encode("utf-16"),
    "no byte-order mark": COMMAS.encode("utf-16-be"),
    "stated separator": ("sep=;\n" + SEMICOLONS).encode("utf-8-sig"),
    "title": ("Runs of May, all;;;\n\n" + SEMICOLONS).encode(),
    "empty cells": ("".join(f";{row};;\n" for row in SEMICOLONS.splitlines()) + ";;;\n").encode(),
    "spaces": SEMICOLONS.replace(";", " ; ").encode(),
    "capitals": COMMAS.replace("problem", "Problem").replace("True", "TRUE").encode(),
    "german": SEMICOLONS.replace("True", "WAHR").replace("False", "FALSCH").encode(),
    "thousands": SEMICOLONS.replace("-30665", "−30.665").replace("12500,0", "12.500").encode(),
    "quoted decimal commas": RIGHT.to_csv(index=False, decimal=",").encode(),
}


def read(folder, data, **options):
    (folder / "runs.csv").write_bytes(data)
    return stats.read_csv(folder / "runs.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]), RIGHT, check_exact=True)


def test_a_compressed_file_and_two_files_end_to_end(tmp_path):
    (tmp_path / "runs.csv.gz").write_bytes(gzip.compress(2 * COMMAS.encode()))
    twice = pd.concat([RIGHT, RIGHT], ignore_index=True)
    pd.testing.assert_frame_equal(stats.read_csv(tmp_path / "runs.csv.gz"), twice)


def test_a_row_of_totals_is_no_run(tmp_path):
    data = b"problem,method,f\nTotal,sfabc,1\np,sfabc,2\nTotal,,3\n"
    assert read(tmp_path, data)["f"].tolist() == [1, 2]


def test_an_unclear_number_needs_its_decimal_mark(tmp_path):
    data = b"problem;f\np;1,250\n"
    with pytest.raises(ValueError, match="'1,250' on line 2 can be read in two ways"):
        read(tmp_path, data)
    assert [read(tmp_path, data, decimal=mark)["f"].item() for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"problem,f,run\np,1,5,0\n", "line 2 has 4 cells"),
        (b"problem,f,run\np,1,0\np,2", "line 3 has 2 cells"),
        (b"problem;f\np;0,5\np;1. Mai\n", "line 3 has '1. Mai' in column 'f'"),
        (b"problem;f;cp\np;0,5;2.5\n", "line 2 has '2.5' in column 'cp'"),
        (b"problem,cp\np,0.5\np,#DIV/0!\n", "line 3 has '#DIV/0!'"),
        (b"problem,f,f\np,1,2\n", "two columns are named 'f'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)
