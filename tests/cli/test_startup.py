"""The settings made before NumPy and MPI start, and the default output folder."""

import os
from argparse import Namespace
from pathlib import Path

import pytest

from pufe_mpi import startup
from pufe_mpi.cli.common import output_folder


@pytest.mark.parametrize(
    ("given", "threads"),
    [({}, "1"), ({"OMP_NUM_THREADS": "4"}, "4"), ({"MKL_NUM_THREADS": "2"}, "2")],
)
def test_blas_gets_one_thread_unless_the_user_says_otherwise(given, threads, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(given))
    startup.limit_threads()
    assert os.environ["OPENBLAS_NUM_THREADS"] == os.environ["MKL_NUM_THREADS"] == threads


@pytest.mark.parametrize(
    ("given", "layer"),
    [
        ({}, "ob1"),
        ({"OMPI_MCA_pml": "ucx"}, "ucx"),
        (
            {
                "OMPI_COMM_WORLD_RANK": "0",
                "OMPI_COMM_WORLD_SIZE": "4",
                "OMPI_COMM_WORLD_LOCAL_SIZE": "4",
            },
            "ob1",
        ),
        (
            {
                "OMPI_COMM_WORLD_RANK": "0",
                "OMPI_COMM_WORLD_SIZE": "8",
                "OMPI_COMM_WORLD_LOCAL_SIZE": "4",
            },
            None,
        ),
        ({"SLURM_PROCID": "0"}, None),
    ],
)
def test_the_network_is_left_alone_unless_the_job_is_known_to_be_on_one_node(
    given, layer, monkeypatch
):
    monkeypatch.setattr(os, "environ", dict(given))
    startup.shorten_mpi_start()
    assert dict(os.environ).get("OMPI_MCA_pml") == layer


@pytest.mark.parametrize(
    ("name", "folder"), [("cases/ceal.toml", "ceal"), ("POSCAR", "POSCAR-output")]
)
def test_the_folder_is_named_after_the_input(name, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("POSCAR").touch()
    assert output_folder(Namespace(input=Path(name), output=None)) == Path(folder)
