SUBSTITUTIONS = {
    # The small recordings last 2 s, and a short sweep needs no processes.
    "--update-interval-s 1": "--update-interval-s 0.3",
    "regions=10,20,30,40,50": "regions=4 --slots 300 --jobs 1",
    "--policy all": "--policy all --scored-slots 50",
}


def check(folder, printed):
    assert printed.count("Assumes: ") >= 2 and "lead over gea" in printed
    assert (folder / "load" / "regions.png").exists()
