# The same commands on a few frames and a small network: at full size they take hours and 10 GB.
SUBSTITUTIONS = {
    "--sequences 50 --frames 3": "--sequences 1 --frames 1",
    "--sequences 300 --frames 3": "--sequences 1 --frames 1",
    "--sequences 12 --frames 2": "--sequences 1 --frames 1",
    "--network rcooper": "--network small --crop-m 20 --epochs 1 --validation-frames 1",
    "--epochs 3": "--epochs 1 --validation-frames 1",
    "--epochs 5": "--epochs 1",
}


def check(folder, printed):
    for name in ("my-weights", "corridor-edge", "corridor-tuned", "weights", "synthetic-edge"):
        assert (folder / name / "weights.safetensors").exists()
