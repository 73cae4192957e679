import numpy as np

from estimesh.agents.realtime.deployed.logs import Log, Status
from estimesh.agents.realtime.rows import plant_row

ROW = plant_row(4)


def write(folder, steps, limit=1e6, pid=1):
    warnings = []
    log = Log(folder, Status("id", None, pid, 0.0), limit, warnings.append)
    for step in steps:
        log.add(np.array([(step, [step] * 4)], ROW))
    return log, warnings


def steps_in(folder):
    return [np.fromfile(path, ROW)["step"].tolist() for path in sorted(folder.glob("*.rows"))]


def test_each_row_is_on_disk_at_once_and_a_jump_starts_a_new_file(tmp_path):
    write(tmp_path / "logs", [5, 6, 7, 100, 101])
    assert steps_in(tmp_path / "logs") == [[5, 6, 7], [100, 101]]


def test_a_log_keeps_its_newest_rows_within_the_limit_across_restarts(tmp_path):
    (tmp_path / "notes.rows.txt").write_text("mine")
    for life in range(3):
        write(tmp_path, range(1000 * life, 1000 * life + 1000), 400 * ROW.itemsize, life)[0].close()
    kept = [step for file in steps_in(tmp_path) for step in file]
    assert 300 <= len(kept) <= 400 and kept == list(range(3000 - len(kept), 3000))
    assert len(list(tmp_path.glob("*.json"))) == len(steps_in(tmp_path))
    assert (tmp_path / "notes.rows.txt").exists()


def test_a_log_that_cannot_be_written_costs_one_warning(tmp_path):
    (tmp_path / "logs").write_text("a file in the way")
    log, warnings = write(tmp_path / "logs", range(50))
    log.update(peak_rss_mb=1.0)
    assert len(warnings) == 1 and "cannot write the log" in warnings[0]
