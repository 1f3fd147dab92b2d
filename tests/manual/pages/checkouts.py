from tests.perception.checkout import mocks


def prepare(folder, inputs):
    mocks.write_checkout(folder / "OpenCOOD")
    mocks.write_toy_checkpoint(folder / "v2vnet")


def check(folder, printed):
    assert "maps that enter `fusion_net`" in printed
