COVERED = {
    "tamp verify RCooper --checkpoint corridor_where2comm --opencood": (
        "tests/perception/verification/test_verify.py::test_a_checkout_agrees_in_boxes_and_bytes"
    )
}
