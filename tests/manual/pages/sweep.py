SUBSTITUTIONS = {"--out study": "--out study --jobs 1 --seeds 2"}  # no processes to start
COVERED = {
    "tamp sweep --models": "tests/scheduler/test_sweep.py"
    "::test_command_writes_nine_experiments_that_simulate_repeats"
}


def check(folder, printed):
    for suffix in ("csv", "pdf", "png", "tex", "json"):
        assert (folder / "study" / f"capacity.{suffix}").exists()
    assert "rate_mbps at least" in printed
