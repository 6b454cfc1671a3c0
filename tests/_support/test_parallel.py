"""Executors: threads, processes, and a real Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal

import bisimlqr as bl
from bisimlqr._support.parallel import map_pieces
from bisimlqr.cli import main
from cases import at_optimum

TASKS, GAIN = at_optimum("pendulum", 40, seed=0)

# A solver that takes small chunks and records where they ran. It can kill its worker, once.
PLUGIN = """
    import os, pathlib, time
    import attrs
    import bisimlqr as bl

    @attrs.frozen
    class Traced(bl.BisimSolver):
        folder: str = ""
        die: bool = False
        sleep: float = 0

        def chunk_size(self, size):
            return 20

        def propose(self, problems):
            folder = pathlib.Path(self.folder)
            (folder / f"pid-{os.getpid()}").touch()
            if self.die and len(list(folder.glob("pid-*"))) > 1:
                try:
                    (folder / "died").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            assert isinstance(bl.create(bl.BisimSolver, "traced"), Traced)
            if self.sleep:
                os.write(1, b"working\\n")  # what is printed goes to standard error
                deadline = time.monotonic() + self.sleep
                while time.monotonic() < deadline and not (folder / "wake").exists():
                    time.sleep(0.05)
            return bl.ClosedFormSdp().propose(problems)
"""


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    """The class of a plugin that this process and its children have installed."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "traced_plugin.py").write_text(textwrap.dedent(PLUGIN))
    info = folder / "traced_plugin-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: traced-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[bisimlqr.bisim_solvers]\ntraced = traced_plugin:Traced"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        bl.registry._entry_points.cache_clear()
        yield type(bl.create(bl.BisimSolver, "traced"))
    bl.registry._entry_points.cache_clear()


class Counting:
    """Wraps an executor, and keeps the most futures that were unfinished at once."""

    max_in_flight = 4

    def __init__(self, executor):
        self.executor, self.futures, self.most = executor, [], 0

    def submit(self, *call):
        self.futures.append(self.executor.submit(*call))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "measure", ["bisimulation", "envelope", bl.Bisimulation(solver="direct-socp")]
)
def test_threads_give_the_serial_result(measure):
    tasks = TASKS if isinstance(measure, str) else TASKS[:12]
    with ThreadPoolExecutor(2) as executor:
        parallel = bl.heterogeneity(tasks, GAIN, measure, executor=executor)
    assert_array_equal(parallel.pairwise, bl.heterogeneity(tasks, GAIN, measure).pairwise)


def test_a_failure_cancels_what_is_waiting():
    futures = []

    class Stuck:
        def submit(self, function, piece):
            futures.append(Future())
            if piece == 2:
                futures[-1].set_exception(BrokenExecutor())
            return futures[-1]

    with pytest.raises(bl.SolverError, match="worker died"):
        map_pieces(str, range(10**9), total=10**9, stage="test", executor=Stuck())
    assert sum(not future.cancelled() for future in futures) == 1


def command(folder, *more):
    bl.save(TASKS, folder / "fleet.json")
    solver = (
        "--measure",
        "bisimulation",
        "--solver",
        "traced",
        "--option",
        f"traced.folder={folder}",
    )
    return ["analyze", str(folder / "fleet.json"), "--json", *solver, *more]


def workers(folder):
    return {int(path.name[4:]) for path in folder.glob("pid-*")} - {os.getpid()}


@pytest.mark.slow
def test_jobs(plugin, tmp_path, capsys):
    assert main(command(tmp_path)) == 0
    serial = capsys.readouterr().out
    assert main(command(tmp_path, "--jobs", "2")) == 0
    assert capsys.readouterr().out == serial
    assert workers(tmp_path)
    assert main(command(tmp_path, "--jobs", "2", "--option", "traced.die=true")) == 1
    assert "worker died" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("die", "status"), [("false", 0), pytest.param("true", 1, marks=pytest.mark.slow)]
)
def test_jobs_end_with_neither_psutil_nor_pgrep(plugin, tmp_path, die, status):
    code = "import sys; sys.modules['psutil'] = None; import bisimlqr.cli as c; sys.exit(c.main())"
    arguments = command(tmp_path, "--jobs", "2", "--option", f"traced.die={die}")
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | {"PATH": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert workers(tmp_path)


def interrupt(arguments, started):
    """Ctrl-C once the work is under way. Its chunks sleep far longer than this waits."""
    process = subprocess.Popen(
        [sys.executable, "-m", "bisimlqr", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            started(process)
            os.killpg(process.pid, signal.SIGINT)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    return process.returncode, err


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_does_not_wait_for_the_chunks_under_way(plugin, tmp_path, jobs):
    arguments = command(tmp_path, "--jobs", jobs, "--option", "traced.sleep=600")
    outcome = interrupt(arguments, lambda p: [p.stdout.readline() for _ in range(int(jobs))])
    assert outcome == (130, "Interrupted.\n")


def test_dask_without_the_extra_names_the_install_command(plugin, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(command(tmp_path, "--dask", "tcp://127.0.0.1:1")) == 2
    assert 'pip install ".[dask]"' in capsys.readouterr().err


# Dask leaves sockets to the garbage collector, and warns of its own deprecations.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
class TestDask:
    @pytest.fixture(scope="class")
    @staticmethod
    def client(plugin):
        distributed = pytest.importorskip("distributed")
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            distributed.LocalCluster(n_workers=2, **options) as cluster,
            cluster.get_client() as client,
        ):
            yield client

    @pytest.mark.parametrize("die", [False, True])
    def test_results_equal_the_serial_ones_even_if_a_worker_dies(
        self, client, plugin, tmp_path, die
    ):
        executor = Counting(client.get_executor(pure=False))
        measure = bl.Bisimulation(solver=plugin(str(tmp_path), die))
        client.wait_for_workers(2)
        parallel = bl.heterogeneity(TASKS, GAIN, measure, executor=executor)
        assert len(workers(tmp_path)) >= 2
        assert (tmp_path / "died").exists() == die
        assert executor.most <= 4 < len(executor.futures)
        serial = bl.heterogeneity(TASKS, GAIN, bl.Bisimulation(solver=plugin(str(tmp_path))))
        assert_array_equal(parallel.pairwise, serial.pairwise)

    def test_the_command(self, client, tmp_path, capsys):
        assert main(command(tmp_path, "--dask", client.scheduler.address)) == 0
        parallel = json.loads(capsys.readouterr().out)
        assert workers(tmp_path)
        assert main(command(tmp_path)) == 0
        assert parallel == json.loads(capsys.readouterr().out)

    @pytest.mark.slow
    def test_a_study(self, client, tmp_path):
        small = ["reproduce", "--fleets", "1", "--max-steps", "3", "--out"]
        assert main([*small, str(tmp_path / "a"), "--dask", client.scheduler.address]) == 0
        assert main([*small, str(tmp_path / "b"), "--jobs", "1"]) == 0
        assert (tmp_path / "a/results.json").read_text() == (
            tmp_path / "b/results.json"
        ).read_text()

    def test_a_bad_address(self, client, tmp_path, capsys):
        assert main(command(tmp_path, "--dask", "no-such-protocol://127.0.0.1")) == 2
        assert "No Dask scheduler" in capsys.readouterr().err

    @pytest.mark.skipif(os.name != "posix", reason="needs process groups")
    def test_ctrl_c(self, client, tmp_path):
        def started(_):
            for _ in range(1200):
                if workers(tmp_path):
                    return
                time.sleep(0.05)

        arguments = "--dask", client.scheduler.address, "--option", "traced.sleep=600"
        try:
            status, err = interrupt(command(tmp_path, *arguments), started)
        finally:
            (tmp_path / "wake").touch()  # the cluster outlives the command
        assert workers(tmp_path)
        assert (status, err.splitlines()[-1]) == (130, "Interrupted.")
        assert "Traceback" not in err

    def test_a_client_serves_as_an_executor(self, client):
        there = bl.heterogeneity(TASKS, GAIN, "envelope", executor=client)
        assert_array_equal(there.pairwise, bl.heterogeneity(TASKS, GAIN, "envelope").pairwise)

    @pytest.mark.parametrize("lacking", ["run", "run_on_scheduler"])
    def test_a_cluster_without_the_package(self, client, tmp_path, capsys, monkeypatch, lacking):
        answer = {"run": {"a worker": False}, "run_on_scheduler": False}[lacking]
        monkeypatch.setattr(type(client), lacking, lambda *_: answer)
        assert main(command(tmp_path, "--dask", client.scheduler.address)) == 2
        assert "Install bisimlqr on the Dask cluster" in capsys.readouterr().err
        assert not workers(tmp_path)

    @pytest.fixture
    def empty_cluster(self, monkeypatch):
        distributed = pytest.importorskip("distributed")
        monkeypatch.setattr("bisimlqr._support.parallel._POLL_SECONDS", 0.05)
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
        with (
            sys.modules["dask"].config.set({"distributed.comm.timeouts.connect": "2s"}),
            distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster,
        ):
            yield cluster

    def test_a_cluster_that_adapts_from_no_workers(self, plugin, empty_cluster, tmp_path, capsys):
        empty_cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert main(command(tmp_path, "--dask", empty_cluster.scheduler_address)) == 0
        out, err = capsys.readouterr()
        assert "no workers yet" in err
        assert main(command(tmp_path)) == 0
        assert capsys.readouterr().out == out

    def test_the_wait_for_a_worker_is_reported(self, empty_cluster):
        def progress(stage, done, total):
            if stage == "waiting for a Dask worker":
                empty_cluster.scale(1)

        with sys.modules["distributed"].Client(empty_cluster.scheduler_address) as client:
            where = {"total": 2, "stage": "work", "executor": client, "progress": progress}
            assert map_pieces(abs, [-1, -2], **where) == [1, 2]

    def test_a_scheduler_that_dies(self, empty_cluster):
        def pieces():
            yield 0.5
            empty_cluster.sync(empty_cluster.scheduler.close)

        with (
            sys.modules["distributed"].Client(empty_cluster.scheduler_address, timeout=2) as client,
            pytest.raises(bl.SolverError, match=r"no longer answers|were lost"),
        ):
            map_pieces(time.sleep, pieces(), total=1, stage="work", executor=client)
