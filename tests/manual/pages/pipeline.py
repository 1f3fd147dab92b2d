# Fewer levels, seeds and loads than by default, which change no step.
SUBSTITUTIONS = {
    "--codec transform": "--codec transform --receiver edge --thresholds 0.05,0.2,0.3 --seeds 1 "
    "--load-regions 0 --scenario corridor --model monotone-table"
}
COVERED = {"tamp demo": "tests/pipeline/test_demo.py::test_the_demo"}
